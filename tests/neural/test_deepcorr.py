import jax
import numpy as np
import pytest

import texjax
from texjax.neural import deepcorr
from texjax.neural.objective import Objective

KEY = jax.random.key(0)
Y, X = np.indices((96, 96, 1))[:2]
MORTAR = (Y % 16 < 4) | ((X + Y // 16 * 16) % 32 < 4)
GRAIN = np.random.default_rng(0).normal(0, 0.03, (96, 96, 1))
BRICKS = np.float32(np.where(MORTAR, 0.85, [0.6, 0.25, 0.2]) + GRAIN)


def in_rows(image):
    """How periodic the rows are, right across the picture. It is 1 in the exemplar."""
    found, wanted = (abs(np.fft.rfft(x[..., 1].mean(1))[96 // 16]) for x in (image, BRICKS))
    return found / wanted


@pytest.mark.long
def test_from_the_same_noise_bricks_fall_into_rows_only_with_the_correlation_term(vgg):
    def make(weight):
        method = texjax.make_method("deepcorr", steps=25, loss_weights={"correlation": weight})
        return texjax.synthesize(KEY, BRICKS, (96, 96), method=method, backbone=vgg)

    kept = in_rows(make(1))
    assert kept > 0.7
    assert in_rows(make(0)) < kept - 0.25


def test_far_parts_may_lie_anywhere_together_but_not_half_a_row_apart():
    loss = jax.jit(deepcorr._far_correlation)
    peaks, wall = deepcorr._spectral_peaks(BRICKS), np.tile(BRICKS, (2, 2, 1))
    assert loss(*peaks, np.roll(wall, (5, 3), (0, 1))) < 0.05
    wall[:, 96:] = np.roll(wall[:, 96:], 8, 0)
    assert loss(*peaks, wall) > 0.9
    assert loss(*deepcorr._spectral_peaks(np.float32(0.5 + GRAIN)), wall) == 0


@pytest.mark.parametrize("terms", [deepcorr.fast_terms, deepcorr.paper_terms])
def test_no_term_depends_on_the_scale_of_the_activations(terms, vgg, rescaled_vgg):
    exemplar, image = (
        jax.numpy.asarray(BRICKS[:32, :32]),
        jax.numpy.asarray(BRICKS[32:64, :32].swapaxes(0, 1)),
    )

    def values(backbone):
        found = terms(backbone, exemplar, (32, 32), 1.0, None)
        return [Objective(backbone, [term])(image).item() for term in found]

    wanted = values(vgg)
    assert all(wanted)
    np.testing.assert_allclose(values(rescaled_vgg), wanted, rtol=1e-3)


def test_the_published_weights_apply_unchanged_to_oxfords_network(vgg):
    for layer, strength in deepcorr.activation_scales(vgg).items():
        assert strength.item() == pytest.approx(deepcorr._OXFORD[layer], rel=0.02)


@pytest.mark.exhaustive
def test_the_paper_preset_grows_contrast_from_faint_noise_with_a_resnet(resnet18):
    options = {"method": "deepcorr", "preset": "paper", "backbone": resnet18, "steps": 40}
    result = texjax.synthesize(KEY, BRICKS[:32, :32], (40, 44), **options)
    assert result.shape == (40, 44, 3)
    assert result[..., 1].std() > 0.3 * BRICKS[..., 1].std()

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


def test_from_the_same_noise_bricks_fall_into_rows_only_with_the_correlation_term(vgg):
    def make(weight):
        settings = {"layers": ["relu1_1", "relu2_1"], "loss_weights": {"correlation": weight}}
        method = texjax.make_method("deepcorr", steps=15, scales=[1], **settings)
        return texjax.synthesize(KEY, BRICKS, (96, 96), method=method, backbone=vgg)

    kept = in_rows(make(1))
    assert kept > 0.7
    assert in_rows(make(0)) < kept - 0.25


def test_far_parts_may_lie_anywhere_together_but_not_half_a_row_apart():
    loss = jax.jit(deepcorr._far_correlation)
    find_peaks = jax.jit(deepcorr._spectral_peaks)
    peaks, wall = find_peaks(BRICKS), np.tile(BRICKS, (2, 2, 1))
    assert loss(*peaks, np.roll(wall, (5, 3), (0, 1))) < 0.05
    wall[:, 96:] = np.roll(wall[:, 96:], 8, 0)
    assert loss(*peaks, wall) > 0.9
    assert loss(*find_peaks(np.float32(0.5 + GRAIN).repeat(3, -1)), wall) == 0


@pytest.mark.parametrize("terms", [deepcorr.fast_terms, deepcorr.paper_terms])
def test_no_term_depends_on_the_scale_of_the_activations(terms, vgg, rescaled_vgg):
    """It is one program, in which XLA once made NaN of the paper preset's weights."""

    @jax.jit
    def values(backbone, exemplar, image):
        found = terms(backbone, exemplar, (48, 48), 1.0, None)
        numbered = [term.replace(name=str(number)) for number, term in enumerate(found)]
        return jax.numpy.stack([*Objective(backbone, numbered).with_terms(image)[1].values()])

    pictures = BRICKS[:48, :48], BRICKS[48:, :48].swapaxes(0, 1)
    wanted = values(vgg, *pictures)
    assert (abs(wanted) > 0).all()
    np.testing.assert_allclose(values(rescaled_vgg, *pictures), wanted, rtol=1e-3)


def test_the_published_weights_apply_unchanged_to_oxfords_network(vgg):
    for layer, strength in jax.jit(deepcorr.activation_scales)(vgg).items():
        assert strength.item() == pytest.approx(deepcorr._OXFORD[layer], rel=0.02)


@pytest.mark.long
def test_the_paper_preset_grows_contrast_from_faint_noise_with_a_resnet(resnet18):
    options = {"method": "deepcorr", "preset": "paper", "backbone": resnet18, "steps": 40}
    result = texjax.synthesize(KEY, BRICKS[:32, :32], (40, 44), **options)
    assert result.shape == (40, 44, 3)
    assert result[..., 1].std() > 0.3 * BRICKS[..., 1].std()

import jax
import numpy as np
import pytest
import torch
from safetensors.torch import load_file
from scipy import linalg
from torch.nn import functional

import texjax
from tests.end_to_end import quick_compiling  # noqa: F401
from tests.pictures import example

LEAVES, STONES = example("leaves")[:96, :96], example("stones")[:64, :80]


def published_moments(weights, picture):
    x = torch.tensor(2 * picture - 1).permute(2, 0, 1)[None]
    for name, stride, padding in ("1a", 2, 0), ("2a", 1, 0), ("2b", 1, 1):
        parts = "conv.weight", "bn.running_mean", "bn.running_var", "bn.weight", "bn.bias"
        kernel, *norm = (weights[f"Conv2d_{name}_3x3.{part}"] for part in parts)
        x = functional.conv2d(x, kernel, None, stride, padding)
        x = functional.batch_norm(x, *norm, eps=1e-3).relu()
    rows = x[0].flatten(1).double().numpy()
    return rows.mean(1), np.cov(rows)


@pytest.mark.filterwarnings("ignore:Matrix is singular")  # Some channels never fire.
@pytest.mark.parametrize("other", [STONES, example("leaves")[100:180, 90:200]])
def test_sifid_is_what_pytorch_and_scipy_give(inception, published_file, other):
    weights = load_file(published_file("inception"))
    (mean, ours), (its, theirs) = (published_moments(weights, x) for x in (LEAVES, other))
    root = linalg.sqrtm(ours @ theirs).real
    wanted = np.sum((mean - its) ** 2) + np.trace(ours + theirs - 2 * root)
    assert jax.jit(texjax.sifid)(LEAVES, other, inception) == pytest.approx(wanted, rel=0.01)


def test_diversity_is_0_for_one_picture_and_near_1_for_unrelated_ones():
    noises = np.random.default_rng(0).random((41, 16, 16, 3), np.float32)
    assert texjax.diversity(noises[0], noises[1:]) == pytest.approx(1, abs=0.1)
    assert texjax.diversity(noises[0], [noises[1]] * 3) < 1e-6
    with pytest.raises(texjax.InputError, match="two or more"):
        texjax.diversity(noises[0], noises[:1])


def test_a_copy_has_its_area_though_mirrored_or_shaded_and_another_picture_none():
    pieces = 0.97 * LEAVES[10:74, 5:66], LEAVES[20:84, 50:93][:, ::-1], STONES
    found = jax.jit(texjax.copy_map)(LEAVES, np.hstack(pieces))
    np.testing.assert_allclose(np.median(found[:, :61]), 64 * 61 / 96**2, rtol=0.05)
    np.testing.assert_allclose(np.median(found[:, 61:104]), 64 * 43 / 96**2, rtol=0.1)
    assert not found[:, 112:].any()

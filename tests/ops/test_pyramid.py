import jax
import jax.numpy as jnp
import numpy as np
import pytest
import torch
from torch.nn.functional import avg_pool2d, max_pool2d

from tests.ops.unoptimised import unoptimised  # noqa: F401
from texjax.ops import fourier, pyramid
from texjax.ops.pyramid import pool


@pytest.mark.parametrize(("size", "stride"), [(2, 2), (3, 2), (3, 3)])
@pytest.mark.parametrize(("pooling", "reference"), [("max", max_pool2d), ("average", avg_pool2d)])
def test_values_and_gradients_equal_pytorchs_at_odd_sizes(pooling, reference, size, stride):
    image = np.random.default_rng(0).normal(size=(7, 10, 3)).astype(np.float32)
    tensor = torch.tensor(image, requires_grad=True)
    expected = reference(tensor.permute(2, 0, 1), size, stride).permute(1, 2, 0)
    expected.sum().backward()

    def total(x):
        return (pooled := pool(x, pooling, size=size, stride=stride)).sum(), pooled

    gradient, pooled = jax.jit(jax.grad(total, has_aux=True))(image)
    np.testing.assert_allclose(pooled, expected.detach(), atol=1e-6)
    np.testing.assert_allclose(gradient, tensor.grad, atol=1e-6)


def test_in_64_bit_mode_filters_and_resizing_give_float32(x64):
    def kernels(image):
        return (
            pyramid.blur(image, np.float64(2), radius=3),
            pyramid.local_mean(image, 2.0),
            pyramid.halve(image),
            pool(image, "average", size=3, stride=3),
            pyramid.resize(image, (5, 20)),
            pyramid.resize(image, (5, 20), wraps=True),
            fourier.autocorrelation(image),
            fourier.spot_noise(jax.random.key(0), image, (20, 20)),
        )

    assert {x.dtype.name for x in jax.eval_shape(kernels, jnp.zeros((9, 9, 3), "f"))} == {"float32"}

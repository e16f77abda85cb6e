from contextlib import nullcontext

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import ndimage

from tests.accelerator import accelerator_paths
from tests.ops.unoptimised import unoptimised  # noqa: F401
from texjax.ops.blocks import count_patches, unfold
from texjax.ops.filters import separable
from texjax.ops.patch_products import number_patches, patch_products

RANDOM = np.random.default_rng(0)
A, B = (jnp.float32(RANDOM.normal(size=shape)) for shape in ((17, 14, 3), (11, 13, 3)))


@pytest.mark.parametrize(("size", "stride"), [(7, 3), (5, 3), (3, 1), (4, 2), (2, 3)])
def test_products_and_gradients_equal_those_of_the_unfolded_patches(size, stride):
    number = jax.jit(lambda x: number_patches(x, size, stride))
    rows, columns = (
        np.flatnonzero(number(np.ones(count_patches(x.shape, size, stride)))) for x in (A, B)
    )

    def tuned(a, b):
        return patch_products(a, b, size, stride)[rows][:, columns]

    def obvious(a, b):
        left, right = (unfold(x, size, stride).reshape(-1, size * size * 3) for x in (a, b))
        return left @ right.T

    def with_gradients(function):
        values, pull = jax.vjp(function, A, B)
        return values, *pull(jnp.sin(values))

    run = jax.jit(with_gradients, static_argnums=0)
    expected = run(obvious)
    for paths in nullcontext(), accelerator_paths("tpu"), accelerator_paths("cuda"):
        with paths:
            for found, wanted in zip(run(tuned), expected, strict=True):
                np.testing.assert_allclose(found, wanted, atol=1e-3)


@pytest.mark.parametrize("length", [1, 5, 17, 51])
def test_a_separable_filter_and_its_gradient_equal_two_correlations(length):
    taps = RANDOM.random(length, np.float32)

    def obvious(image, taps):
        for axis in 0, 1:
            image = ndimage.correlate1d(image, taps, axis, mode="constant")
        return image

    @jax.jit
    def with_gradient(image, taps):
        found, pull = jax.vjp(lambda image: separable(image, taps), image)
        return found, *pull(image)

    found, gradient = with_gradient(A, taps)
    np.testing.assert_allclose(found, obvious(A, taps), atol=1e-4)
    np.testing.assert_allclose(gradient, obvious(A, taps[::-1]), atol=1e-4)

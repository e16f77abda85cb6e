"""The shared layers, against Flax's own."""

import flax.linen as nn
import jax
import numpy as np
import pytest

from tests.compiling import jit_for_one_call
from texjax.networks import layers

KEY = jax.random.key(0)
IMAGES = jax.device_put(np.float32(np.random.default_rng(0).normal(size=(2, 9, 12, 3))))


def assert_alike(ours, theirs, variables):
    def with_gradients(function):
        result, back = jax.vjp(function, variables, IMAGES)
        return jax.tree.leaves((result, back(jax.numpy.sin(result))))

    both = jit_for_one_call(lambda: [with_gradients(f) for f in (ours, theirs)])()
    for found, expected in zip(*both, strict=True):
        np.testing.assert_allclose(found, expected, atol=1e-3)


@pytest.mark.parametrize(
    ("features", "size", "stride", "padding"),
    [(4, 3, 2, "VALID"), (4, 4, 2, 1), (4, 5, 2, 2), (1, 4, 1, 2), (1, 3, 1, "CIRCULAR")],
)
def test_a_convolution_equals_flaxs(features, size, stride, padding):
    settings = features, (size, size), stride, padding
    ours, theirs = layers.convolution(layers.HE, np.float32)(*settings), nn.Conv(*settings)
    assert_alike(ours.apply, theirs.apply, theirs.init(KEY, IMAGES))


@pytest.mark.parametrize("padded", [False, True])
@pytest.mark.parametrize("size", [3, 5, 7])
def test_an_enlarging_convolution_is_upsampling_and_a_convolution(size, padded):
    ours = layers.EnlargingConv(4, size, padded, layers.HE)
    theirs = nn.Conv(4, (size, size), padding=padded * (size // 2))

    def obvious(variables, images):
        params = variables["params"] | {"bias": variables["params"]["bias"].ravel()}
        return theirs.apply({"params": params}, layers.enlarged(images))

    assert_alike(ours.apply, obvious, ours.init(KEY, IMAGES))

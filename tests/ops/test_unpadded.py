import jax
import numpy as np
import pytest

from texjax.ops import unpadded


def obvious(images, kernel, enlarge=1, stride=1):
    images = images.repeat(enlarge, axis=1).repeat(enlarge, axis=2)
    layout = "NHWC", "HWIO", "NHWC"
    return jax.lax.conv_general_dilated(
        images, kernel, (stride, stride), "VALID", dimension_numbers=layout
    )


@pytest.mark.parametrize(
    ("tuned", "size", "how"),
    [
        (unpadded.correlate, 3, {}),
        (unpadded.correlate_enlarged, 3, {"enlarge": 2}),
        (unpadded.correlate_enlarged, 5, {"enlarge": 2}),
        (unpadded.correlate_strided, 4, {"stride": 2}),
    ],
)
@pytest.mark.parametrize("filters", [2, 13])
def test_each_equals_the_obvious_convolution_in_values_and_gradients(tuned, size, how, filters):
    random = np.random.default_rng(0)
    arguments = [
        np.float32(random.normal(size=s)) for s in ((2, 7, 10, 3), (size, size, 3, filters))
    ]

    def with_gradients(function):
        result, back = jax.vjp(function, *arguments)
        return result, *back(jax.numpy.sin(result))

    both = jax.jit(lambda: [with_gradients(f) for f in (tuned, lambda *a: obvious(*a, **how))])()
    for found, expected in zip(*both, strict=True):
        np.testing.assert_allclose(found, expected, atol=2e-3)

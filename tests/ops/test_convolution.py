from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from tests.accelerator import accelerator_paths
from tests.ops.unoptimised import unoptimised  # noqa: F401
from texjax.ops.convolution import convolve
from texjax.ops.padding import pad
from texjax.ops.pyramid import pool

pytestmark = pytest.mark.usefixtures("all_kernels")


def obvious(image, kernel, bias, *, padding, relu, pooling):
    height, width, _ = image.shape
    padded = pad(image, 1, padding)
    x = sum(
        padded[y : y + height, x : x + width] @ kernel[y, x] for y in range(3) for x in range(3)
    )
    x = x + bias[None, None]
    x = jax.nn.relu(x) if relu else x
    return pool(x, pooling) if pooling else x


def layer(height, width):
    random = np.random.default_rng(0)
    shapes = (height, width, 64), (3, 3, 64, 72), (72,)
    return [np.float32(random.normal(size=shape)) for shape in shapes]


def error(found, expected):
    assert found.shape == expected.shape
    return np.linalg.norm(np.subtract(found, expected)) / np.linalg.norm(expected)


@pytest.mark.parametrize(
    ("shape", "padding", "relu", "pooling"),
    [
        ((32, 32), "zeros", False, None),
        ((3, 301), "wrap", True, None),
        ((31, 34), "reflect", False, "max"),
        ((171, 147), "zeros", True, "max"),  # several strips, of which the last two overlap
        ((150, 133), "wrap", True, "average"),
    ],
)
def test_the_tuned_layer_equals_the_obvious_one_in_values_and_gradients(
    shape, padding, relu, pooling
):
    size = (*(side // (2 if pooling else 1) for side in shape), 72)
    weights = np.float32(np.random.default_rng(1).normal(size=size))

    def run(function):
        def both(weights, *arrays):
            options = {"padding": padding, "relu": relu, "pooling": pooling}
            result, back = jax.vjp(partial(function, **options), *arrays)
            return result, back(weights)

        return jax.device_get(jax.jit(both)(weights, *layer(*shape)))

    (found, gradients), (expected, obvious_gradients) = run(convolve), run(obvious)
    assert error(found, expected) < 1e-5

    # Rounding may flip a ReLU or a maximum that is on the edge. A few such barely move the median.
    for ours, theirs in zip(gradients, obvious_gradients, strict=True):
        assert error(ours, theirs) < (5e-3 if relu or pooling else 1e-5)
        assert np.median(abs(ours - theirs)) < 1e-4 * np.std(theirs)


def test_a_second_derivative_equals_the_obvious_one():
    image, kernel, bias = layer(64, 64)

    def second(function):
        slope = jax.grad(lambda x: jnp.sum(function(x, kernel, bias) ** 2))
        return jax.jit(jax.grad(lambda x: jnp.sum(slope(x) ** 2)))(image)

    plain = partial(obvious, padding="zeros", relu=False, pooling=None)
    assert error(second(convolve), second(plain)) < 1e-5


@pytest.mark.parametrize("side", [30, 64])  # as one, and in turn
def test_a_batch_equals_its_members(side):
    image, kernel, bias = layer(side, side)
    gradient = jax.grad(lambda x: jnp.sum(convolve(x, kernel, bias) ** 2))
    batch = np.asarray(jax.jit(jax.vmap(gradient))(np.stack([image, -image])))
    plain = partial(obvious, padding="zeros", relu=False, pooling=None)
    alone = jax.jit(jax.grad(lambda x: jnp.sum(plain(x, kernel, bias) ** 2)))(-image)
    assert error(batch[1], alone) < 1e-5


@pytest.mark.parametrize(("platform", "native"), [("cpu", False), ("cuda", True), ("tpu", True)])
def test_an_accelerator_keeps_its_own_convolution(platform, native):
    program = jax.export.export(convolve, platforms=[platform])(*layer(32, 32)).mlir_module()
    assert ("stablehlo.convolution" in program) == native
    assert ("stablehlo.dot_general" in program) != native


def with_gradients(arrays, function=convolve, **options):
    def both(*arrays):
        result, back = jax.vjp(partial(function, **options), *arrays)
        return result, *back(jnp.sin(result))

    return jax.jit(both)(*arrays)


def test_a_small_layer_is_a_matrix_product_that_equals_the_obvious_one():
    """XLA's own convolution would be several times slower inside a loop."""
    arrays, options = layer(9, 12), {"padding": "reflect", "relu": True, "pooling": "max"}
    expected = with_gradients(arrays, obvious, **options)
    assert max(map(error, with_gradients(arrays, **options), expected)) < 1e-4
    assert "stablehlo.convolution" not in convolve.lower(*arrays).as_text()


@pytest.mark.long
def test_a_tpus_strips_and_the_rules_for_a_mesh_change_no_value_or_gradient():
    random, cases = np.random.default_rng(0), []
    for shape, size, options in [
        ((16, 5), 3, {"relu": True, "pooling": "max"}),
        ((32, 7), 3, {"padding": "wrap", "relu": True, "pooling": "average"}),
        ((16, 2), 3, {"padding": "reflect"}),
        ((32, 9), 7, {"padding": "reflect", "stride": 2}),
        ((16, 6), 1, {"stride": 2}),
        ((24, 6), 3, {"padding": "wrap", "pooling": "average"}),  # strips would split a square
        ((8, 6), 3, {"padding": "reflect"}),  # and these would be too thin to mirror
        ((9, 6), 3, {"stride": 2}),
    ]:
        shapes = (*shape, 3), (size, size, 3, 4), (4,)
        cases.append(([np.float32(random.normal(size=s)) for s in shapes], options))

    def results():
        return [x for arrays, options in cases for x in with_gradients(arrays, **options)]

    expected = results()
    with accelerator_paths("tpu"):
        assert "tensor<8x4x7x3xf32>" in convolve.lower(*cases[0][0]).as_text()
        assert max(map(error, results(), expected)) < 1e-4
        with jax.set_mesh(jax.make_mesh((1,), ("batch",))):
            assert max(map(error, results(), expected)) < 1e-4


def test_a_large_kernels_own_rules_give_jaxs_gradients():
    random = np.random.default_rng(0)
    arrays = [np.float32(random.normal(size=s)) for s in ((11, 12, 3), (7, 7, 3, 4), (4,))]

    def plain(image, kernel, bias):
        layout = "NHWC", "HWIO", "NHWC"
        sums = jax.lax.conv_general_dilated(
            image[None], kernel, (2, 2), [(3, 3)] * 2, None, None, layout
        )
        return sums[0] + bias[None, None]

    expected = with_gradients(arrays, plain)
    with jax.set_mesh(jax.make_mesh((1,), ("batch",))):
        assert max(map(error, with_gradients(arrays, stride=2), expected)) < 1e-4


@pytest.mark.parametrize("side", [32, 8])  # by Winograd, and by a product
def test_bfloat16_is_rounded_only_after_the_sums(side):
    image, kernel, bias = layer(side, side)
    image, kernel = image.astype(jnp.bfloat16), kernel.astype(jnp.bfloat16)
    found = convolve(image, kernel, bias)
    plain = jax.jit(partial(obvious, padding="zeros", relu=False, pooling=None))
    exact = plain(*map(np.float32, (image, kernel, bias)))
    assert found.dtype == jnp.bfloat16
    assert error(np.float32(found), exact) < 2**-8


@pytest.mark.parametrize(("size", "stride"), [(3, 1), (7, 2)])
def test_a_narrow_layer_has_a_forward_derivative(size, stride):
    image, kernel = jnp.ones((16, 16, 3)), jnp.ones((size, size, 3, 8))
    value, slope = jax.jvp(
        lambda x: convolve(x, kernel, jnp.zeros(8), stride=stride), [image], [image]
    )
    np.testing.assert_allclose(slope, value)

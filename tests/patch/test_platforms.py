"""Patch synthesis and its losses by an accelerator's kernels, and under JAX's 64-bit mode."""

import re
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import texjax
from tests.accelerator import ACCELERATORS, accelerator_paths
from tests.compiling import jit_for_one_call
from tests.pictures import cells, example
from texjax import GuideMaps
from texjax.images.exemplar import Canvas, Exemplar
from texjax.images.lattice import fit_lattice
from texjax.losses.nearest_patch import nearest_patch_loss
from texjax.ops.driver import Driver
from texjax.patch import fast, paper

KEY, STONES = jax.random.key(0), example("stones")
Y, X = np.indices((128, 160, 1))[:2]
RED, DISC = X[:96, :96] >= 48, np.hypot(Y - 64, X - 80) < 45
HALF_RED = np.float32(cells()[:96, :96] * np.where(RED, [1, 0.5, 0.5], 1))


def equations(jaxpr):
    for equation in jaxpr.eqns:
        yield equation
        for value in jax.tree.leaves(equation.params):
            if hasattr(value, "eqns"):
                yield from equations(value)


def on_both(exemplar, platforms=ACCELERATORS, **options):
    """The eager picture comes from padded arrays, and the others from their true sizes."""
    make = partial(texjax.synthesize, exemplar=exemplar, shape=(128, 160), **options)
    expected = np.asarray(make(KEY))
    for platform in platforms:
        with accelerator_paths(platform):
            np.testing.assert_allclose(jax.jit(make)(KEY), expected, atol=1e-4, err_msg=platform)


@pytest.mark.long
def test_an_accelerator_makes_the_same_labelled_tile_in_one_program():
    on_both(HALF_RED, preset="fast", tile=True, labels=(RED, DISC))


@pytest.mark.long
def test_best_makes_the_same_in_one_program_by_a_tpus_kernels():
    """A GPU's products round differently, and so its flow may take another way."""
    on_both(STONES[:192:2, :192:2], ["tpu"], preset="best")


@pytest.mark.long
def test_best_follows_labels_on_a_tile():
    options = {"preset": "best", "tile": True, "labels": (RED, DISC)}
    result = texjax.synthesize(KEY, HALF_RED, (128, 160), **options)
    assert np.mean((result[..., :1] > 1.5 * result[..., 1:2]) == DISC) > 0.93


@pytest.mark.long
def test_an_accelerator_makes_the_papers_picture_in_one_program():
    on_both(STONES[:24, :24], preset="paper")


@pytest.mark.parametrize("loss", [texjax.tqc_loss, nearest_patch_loss])
def test_an_accelerator_gives_the_cpus_loss_and_gradients(loss):
    images = STONES[:20, :24], STONES[100:126, :18]
    expected = jit_for_one_call(jax.value_and_grad(loss, (0, 1)))(*images)
    for platform in ACCELERATORS:
        with accelerator_paths(platform):
            found = jit_for_one_call(jax.value_and_grad(loss, (0, 1)))(*images)
        jax.tree.map(partial(np.testing.assert_allclose, rtol=1e-4, atol=1e-7), found, expected)


def is_window(equation):
    """Whether a gather or a scatter takes more than a pixel, and less than a whole row."""
    numbers = equation.params["dimension_numbers"]
    if equation.primitive.name == "gather":
        sizes, whole = equation.params["slice_sizes"], equation.invars[0].aval.shape
        return any(1 < sizes[axis] < whole[axis] for axis in numbers.start_index_map)
    return not set(numbers.scatter_dims_to_operand_dims).issubset(numbers.inserted_window_dims)


def best_with_every_stage(pixels, driver):
    """It is a large tile of a large cut-out with labels, and has a map."""
    labels = GuideMaps(jnp.float32(pixels[..., :1] > 0.5), jnp.zeros((1800, 1800, 1), jnp.float32))
    canvas, maps = Canvas((1800, 1800), tile=True), [pixels[..., :1]]
    result = fast.synthesize_best(KEY, Exemplar(pixels), canvas, {"labels": labels}, driver, maps)
    field = result.field.matched_to(KEY, result.image[::2, ::2, :3])
    return (
        result.image,
        field.draw_map(*maps, jnp.zeros(1, bool)),
        field.copy(*maps),
        field.seams((9, 9)),
    )


def by_paper(pixels, driver):
    return paper.synthesize(KEY, Exemplar(pixels), Canvas((64, 64)), {}, driver).image


def in_large_blocks(pixels, driver):
    return fast.synthesize(KEY, Exemplar(pixels), Canvas((1800, 1800)), {}, driver).image


@pytest.mark.parametrize("make", [best_with_every_stage, in_large_blocks, by_paper])
def test_every_stage_stays_in_float32_under_x64_and_gathers_no_window_on_a_tpu(make, x64):
    """A window would take a loop with a turn for each. Pixels and whole rows take one kernel."""
    pixels = jax.ShapeDtypeStruct((460, 200, 4), np.float32)
    with accelerator_paths("tpu"):
        traced = jax.make_jaxpr(partial(make, driver=Driver()))(pixels)
    found = list(equations(traced.jaxpr))
    assert {result.dtype.name for result in traced.out_avals} == {"float32"}
    products = [each for each in found if each.primitive.name in ("dot_general", "gather", "while")]
    assert [each for each in products if each.outvars[0].aval.dtype == np.float64] == []
    moves = [each for each in found if each.primitive.name.startswith(("gather", "scatter"))]
    several = [each for each in moves if each.invars[1].aval.size > 2]
    assert several
    assert [each for each in several if is_window(each)] == []


def test_a_lattice_is_fitted_with_no_product_at_a_tpus_default_precision():
    image, usable = jnp.zeros((32, 32, 3)), jnp.ones((32, 32), bool)
    text = fit_lattice.lower(image, usable, (50, 70)).as_text()
    products = re.findall(r"stablehlo\.dot_general.*", text)
    assert products
    assert [line for line in products if "HIGHEST" not in line] == []

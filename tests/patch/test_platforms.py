"""Patch synthesis and its losses by an accelerator's kernels, against the CPU's own."""

import re
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import texjax
from tests.accelerator import accelerator_paths
from tests.compiling import jit_for_one_call
from tests.pictures import example
from texjax.images.lattice import fit_lattice
from texjax.losses.nearest_patch import nearest_patch_loss

KEY, STONES = jax.random.key(0), example("stones")
HALVES = np.float32(np.indices((96, 96, 1))[1] > 48)


@pytest.mark.parametrize(
    "options",
    [
        pytest.param({}, id="fast", marks=pytest.mark.long),
        pytest.param(
            {"tile": True, "labels": (HALVES, HALVES[:, ::-1])},
            id="guided",
            marks=pytest.mark.exhaustive,
        ),
        pytest.param({"preset": "paper"}, id="paper", marks=pytest.mark.exhaustive),
    ],
)
def test_an_accelerator_makes_the_cpus_picture_in_one_program(options):
    make = partial(texjax.synthesize, exemplar=STONES[:96, :96], shape=(128, 160), **options)
    expected = make(KEY)
    with accelerator_paths():
        found = jax.jit(make)(KEY)
    np.testing.assert_allclose(found, expected, atol=1e-4)


@pytest.mark.parametrize("loss", [texjax.tqc_loss, nearest_patch_loss])
def test_an_accelerator_gives_the_cpus_loss_and_gradients(loss):
    images = STONES[:20, :24], STONES[100:126, :18]
    expected = jit_for_one_call(jax.value_and_grad(loss, (0, 1)))(*images)
    with accelerator_paths():
        found = jit_for_one_call(jax.value_and_grad(loss, (0, 1)))(*images)
    jax.tree.map(partial(np.testing.assert_allclose, rtol=1e-4, atol=1e-7), found, expected)


@pytest.mark.parametrize("preset", ["best", "paper"])
def test_no_window_is_gathered_or_scattered_on_a_tpu(preset):
    """It would take a loop with a turn for each. Pixels and whole rows take one kernel.

    `best` has all the steps of `fast`.
    """

    def windows(jaxpr):
        for equation in jaxpr.eqns:
            name, numbers = equation.primitive.name, equation.params.get("dimension_numbers")
            several = name.startswith(("gather", "scatter")) and equation.invars[1].aval.size > 2
            if several and name == "gather":
                sizes, whole = equation.params["slice_sizes"], equation.invars[0].aval.shape
                yield any(1 < sizes[axis] < whole[axis] for axis in numbers.start_index_map)
            elif several:
                indexed = set(numbers.scatter_dims_to_operand_dims)
                yield not indexed.issubset(numbers.inserted_window_dims)
            for value in jax.tree.leaves(equation.params):
                if hasattr(value, "eqns"):
                    yield from windows(value)

    make = partial(texjax.synthesize, exemplar=STONES[:64, :64], shape=(64, 64), preset=preset)
    with accelerator_paths():
        found = list(windows(jax.make_jaxpr(make)(KEY).jaxpr))
    assert found
    assert not any(found)


def test_a_lattice_is_fitted_with_no_product_at_a_tpus_default_precision():
    image, usable = jnp.zeros((32, 32, 3)), jnp.ones((32, 32), bool)
    text = fit_lattice.lower(image, usable, (50, 70)).as_text()
    products = re.findall(r"stablehlo\.dot_general.*", text)
    assert products
    assert [line for line in products if "HIGHEST" not in line] == []

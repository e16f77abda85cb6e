"""The parts of patch synthesis that can be checked alone."""

import jax
import numpy as np
import pytest
from hypothesis import given, settings, strategies as st

from texjax.images.exemplar import Canvas, Exemplar
from texjax.ops.driver import Driver
from texjax.patch import fast
from texjax.patch.patches import PatchGrid, screened_poisson
from texjax.patch.plan import LARGEST_CELL, make_plan
from texjax.patch.source import framed
from texjax.runtime.stepwise import Stepwise


def uniform(*shape):
    return np.float32(np.random.default_rng(sum(shape)).uniform(size=shape))


@pytest.mark.parametrize("tiles", [False, True])
def test_the_screened_poisson_equation_is_solved_as_least_squares_would(tiles):
    # The last row and column are beyond the result, and must take no part.
    patches = PatchGrid(np.int32([20, 24]), np.int32([24, 28]) if tiles else None, (7, 8), 4)
    steps, weights = uniform(2, 6, 7) - 0.5, uniform(2, 6, 7)[::-1] + 0.1
    weights *= np.asarray(patches.links())[:, :6, :7]
    values, fidelities = uniform(6, 7), np.full((6, 7), 0.2, np.float32)
    padded = [framed(x.T, (8, 7)).T for x in (steps, weights, values, fidelities)]
    found, solve = 0 * padded[2], jax.jit(screened_poisson)
    for _ in range(2):
        found = solve(patches, *padded, found)

    each = np.eye(42).reshape(6, 7, 42)
    rows = np.stack([each - np.roll(each, -1, 1), each - np.roll(each, -1, 0), each]).reshape(
        -1, 42
    )
    roots = np.sqrt(np.append(weights, fidelities))
    wanted = np.linalg.lstsq(roots[:, None] * rows, roots * np.append(steps, values))[0]
    np.testing.assert_allclose(found[:6, :7].ravel(), wanted, atol=0.003)


@given(st.tuples(*[st.integers(16, 20_000)] * 2), st.booleans())
@settings(derandomize=True, database=None, max_examples=300)
def test_a_block_fits_in_an_exemplar_of_any_size(size, tile):
    plan = make_plan(size, size, (512, 512), tile=tile)
    assert plan.cell <= LARGEST_CELL
    assert plan.room <= min(size)


def test_only_the_stepwise_driver_pads_arrays():
    plan = make_plan((200, 240), (200, 240), (100, 60))
    sizes = [(plan.frame(0, each), plan.patches(0, each).shape) for each in (Driver(), Stepwise())]
    assert sizes == [((216, 256), (28, 18)), ((464, 464), (131, 131))]


def test_there_is_room_exactly_where_a_block_fits():
    def room(side):
        pixels = np.zeros((64, 64, 2), np.float32)
        pixels[5 : 5 + side, 9 : 9 + side] = 1
        plan = make_plan((64, 64), (64, 64), (64, 64), alpha=True)
        _, features = fast.analyse(plan, pixels, pixels[..., 1] > 0, None, Driver())
        fits = fast.sample_blocks(plan, features, plan.blocks, Driver()).fits.any()
        return bool(fast.has_room(Exemplar(pixels), Canvas((64, 64)))[0]), bool(fits)

    assert [room(22), room(23)] == [(False, False), (True, True)]

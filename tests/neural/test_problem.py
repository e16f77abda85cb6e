import math

import jax
import jax.numpy as jnp
import numpy as np
from hypothesis import given, settings, strategies as st
from jax.tree_util import Partial

import texjax
from texjax.images.exemplar import Canvas
from texjax.neural.objective import PIXELS, Term
from texjax.neural.problem import Problem, Scale, split
from texjax.runtime.stepwise import Stepwise

KEY = jax.random.key(0)


@settings(max_examples=40, deadline=None, derandomize=True, database=None)
@given(st.tuples(*[st.integers(1, 1500)] * 2), st.integers(200, 900), st.booleans())
def test_blocks_fit_the_budget_have_one_shape_and_free_every_pixel(shape, side, tile):
    windows = split(shape, 32 if tile else None, side**2)
    (only,) = {window.shape for window in windows}
    assert math.prod(only) <= side**2
    freed = np.zeros(shape, bool)
    for window in windows:
        assert len(set(window.rows.pixels)) == len(window.rows.pixels)
        freed[window.indices] |= np.outer(window.rows.free, window.columns.free)
    assert freed.all()


def test_each_block_is_given_its_own_part_of_a_map():
    wanted = jax.random.uniform(KEY, (300, 70, 1))

    def terms_in(window):
        return [Term(PIXELS, 1.0, Partial(texjax.content_loss, target=window.view(wanted)))]

    canvas, scale = Canvas((300, 70), tile=True), Scale((300, 70), terms_in, 15)
    problem = Problem(None, None, canvas, {}, block_pixels=160**2)
    assert len(problem.windows(scale)) > 1
    found, _ = problem.optimise(KEY, jnp.zeros((30, 7, 1)), [scale], texjax.LBFGS(), Stepwise())
    np.testing.assert_allclose(found, wanted, atol=0.01)

import math

import jax
import jax.numpy as jnp
import numpy as np
from hypothesis import given, settings, strategies as st
from jax.tree_util import Partial

import texjax
from texjax.neural.objective import PIXELS, Objective, Term
from texjax.neural.windows import Scale, optimise_scales, split

KEY = jax.random.key(0)


@settings(max_examples=40, deadline=None, derandomize=True, database=None)
@given(st.tuples(*[st.integers(1, 1500)] * 2), st.integers(200, 900), st.booleans())
def test_blocks_fit_the_budget_have_one_shape_and_free_every_pixel(shape, side, tile):
    windows = split(Scale(shape, Objective, 1), tile, side**2)
    (only,) = {window.shape for window in windows}
    assert math.prod(only) <= side**2
    freed = np.zeros(shape, bool)
    for window in windows:
        assert len(set(window.rows.pixels)) == len(window.rows.pixels)
        freed[window.indices] |= np.outer(window.rows.free, window.columns.free)
    assert freed.all()


def test_each_block_is_given_its_own_part_of_a_map():
    wanted = jax.random.uniform(KEY, (300, 70, 1))

    def loss_in(window):
        loss = Partial(texjax.content_loss, target=window.view(wanted))
        return Objective(None, [Term(PIXELS, 1.0, loss)], "reflect")

    scale = Scale((300, 70), loss_in, 15)
    assert len(split(scale, True, 160**2)) > 1
    found = optimise_scales(
        KEY, jnp.zeros((30, 7, 1)), [scale], texjax.LBFGS(), None, tile=True, block_pixels=160**2
    )
    np.testing.assert_allclose(found, wanted, atol=0.01)

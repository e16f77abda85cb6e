import jax
import numpy as np
import pytest

from texjax.training.fast.painter import Discriminator


@pytest.mark.parametrize(("levels", "sides"), [(2, (6, 14)), (3, (14, 30)), (4, (30, 62))])
def test_a_discriminators_patch_is_the_smallest_picture_that_it_can_score(levels, sides):
    def scores(side):
        inputs = jax.random.key(0), np.zeros((1, side, side, 3), "f4"), np.zeros((1, 0), "f4")
        output, _ = jax.eval_shape(Discriminator(levels=levels).init_with_output, *inputs)
        return [each.shape[1] for each in output.scores]

    small, large = sides
    assert scores(large) == [(large - small) // 2 ** (levels - 1) + 1, 1]

import jax
import numpy as np
import pytest

import texjax
from tests import quick
from tests.end_to_end import quick_compiling  # noqa: F401
from tests.pictures import example

KEY, BRICKS, SHAPE = jax.random.key(0), example("bricks")[:192:2, :192:2], (80, 104)


@pytest.mark.parametrize("options", [{}, pytest.param({"tile": True}, marks=pytest.mark.long)])
def test_a_field_draws_what_synthesize_gives_and_says_where_from(options):
    field = quick.find_field(KEY, BRICKS, SHAPE, **options)
    result, (rows, columns) = field.draw(BRICKS), np.moveaxis(field.coordinates, -1, 0)
    np.testing.assert_allclose(result, quick.synthesize(KEY, BRICKS, SHAPE, **options), atol=1e-5)
    assert np.corrcoef(BRICKS[rows, columns].ravel(), result.ravel())[0, 1] > 0.9
    five = field.draw(np.dstack([BRICKS, 7 * BRICKS[..., :2]]))
    assert np.corrcoef(five[..., 3].ravel(), result[..., 0].ravel())[0, 1] > 0.95
    assert len(texjax.plot_field(field, BRICKS).axes) == 3
    with pytest.raises(texjax.InputError, match=r"\(96, 96, channels\)"):
        field.draw(BRICKS[:50])


@pytest.mark.long
def test_a_batch_of_fields_leaves_and_enters_a_program():
    find = jax.vmap(lambda key, exemplar: quick.find_field(key, exemplar, SHAPE), (0, None))
    fields = jax.eval_shape(find, jax.random.split(KEY), BRICKS)
    drawn = jax.eval_shape(jax.vmap(lambda each: (each.draw(BRICKS), each.coordinates)), fields)
    assert [each.shape for each in drawn] == [(2, *SHAPE, 3), (2, *SHAPE, 2)]

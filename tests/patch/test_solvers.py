"""The solvers and searches of drawing and patch flow, against direct ones."""

import jax.numpy as jnp
import numpy as np
import pytest
from scipy import ndimage

from texjax.ops.cuts import minimum_cut
from texjax.ops.distance import distance_to
from texjax.ops.nearest import largest_product
from texjax.patch.relaxation import linked, screened_poisson
from texjax.patch.torus import Torus


def uniform(*shape):
    return jnp.asarray(np.random.default_rng(sum(shape)).uniform(size=shape), jnp.float32)


@pytest.mark.parametrize("tiles", [False, True])
def test_the_screened_poisson_equation_is_solved_as_least_squares_would(tiles):
    torus = Torus(jnp.array([6, 7]), jnp.array([24, 28])) if tiles else None
    steps, weights = uniform(2, 6, 7) - 0.5, uniform(2, 6, 7)[::-1] + 0.1
    weights *= linked(jnp.ones((6, 7), bool), torus)
    values, fidelities = uniform(6, 7), jnp.full((6, 7), 0.2)
    found = 0 * values
    for _ in range(2):
        found = screened_poisson(steps, weights, values, fidelities, found, torus)

    each = np.eye(42).reshape(6, 7, 42)
    rows = np.stack([each - np.roll(each, -1, 1), each - np.roll(each, -1, 0), each]).reshape(
        -1, 42
    )
    roots = np.sqrt(np.append(weights, fidelities))
    wanted = np.linalg.lstsq(roots[:, None] * rows, roots * np.append(steps, values))[0]
    np.testing.assert_allclose(found.ravel(), wanted, atol=0.003)


def test_distances_are_euclidean_up_to_their_limit():
    mask = uniform(40, 50) < 0.01
    wanted = np.minimum(ndimage.distance_transform_edt(~np.asarray(mask)), 9)
    np.testing.assert_allclose(distance_to(mask, 9), wanted, atol=1e-5)


def test_the_largest_product_is_that_of_argmax():
    queries, rows = uniform(50, 8) - 0.5, uniform(256, 8) - 0.5
    np.testing.assert_array_equal(largest_product(queries, rows), np.argmax(queries @ rows.T, 1))


def test_a_cut_moves_to_the_line_where_it_is_cheap():
    rows, columns = np.indices((40, 40))
    valley = 14 + rows // 5
    lengths = jnp.where(abs(columns - valley) <= 1, 0.02, 1.0)
    costs = jnp.asarray(np.float32(columns > 34) - np.float32(columns < 5))
    cut = minimum_cut(lengths, costs, jnp.float32(columns < 26), 150)
    assert abs(np.sum(cut > 0.5, axis=1) - valley[:, 0] - 1).max() <= 1

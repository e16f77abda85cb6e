import jax
import jax.numpy as jnp
import numpy as np
import pytest

from tests.pictures import example
from texjax import InputError, gram_loss, gram_matrix
from texjax.losses.gram import grain_loss, measure_grain

A, B = (np.random.default_rng(n).random((n, n + 1, 4), np.float32) for n in (5, 8))


def obvious(features):
    return jnp.mean(features[..., :, None] * features[..., None, :], axis=(0, 1))


def test_the_matrix_and_both_kinds_of_derivative_equal_the_obvious_ones():
    np.testing.assert_allclose(gram_matrix(A), obvious(A), rtol=1e-5)
    for jacobian in jax.jacrev, jax.jacfwd:
        np.testing.assert_allclose(
            *(jax.jit(jacobian(f))(A) for f in (gram_matrix, obvious)), rtol=1e-5
        )


def test_the_loss_is_relative_by_default_and_as_published_on_request():
    found, wanted = np.asarray(obvious(A)), np.asarray(obvious(B))
    error = np.mean((found - wanted) ** 2)
    assert gram_loss(A, B, relative=False).item() == pytest.approx(error / 4, rel=1e-4)
    assert gram_loss(50 * A, 50 * B).item() == pytest.approx(error / np.mean(wanted**2), rel=1e-4)


def test_a_gram_matrix_can_stand_for_the_target():
    assert gram_loss(A, gram_matrix(B)) == gram_loss(A, B)


def test_features_that_are_a_constant_made_under_jit_have_their_true_loss():
    """XLA's CPU backend once fused such a product into NaN, which made a method's picture blank."""
    loss = jax.jit(lambda target: gram_loss(jnp.full((24, 24, 64), 2 * target[0, 0]), target))
    assert loss(np.ones((64, 64), np.float32)).item() == pytest.approx(9)


def test_a_black_target_gives_finite_gradients():
    value, gradients = jax.jit(jax.value_and_grad(gram_loss, (0, 1)))(A, 0 * B)
    assert all(np.isfinite(part).all() for part in (value, *gradients))


@pytest.mark.parametrize(
    ("a", "b", "advice"), [(A[None], B, "vmap"), (A, B[..., :3], "same layer")]
)
def test_wrong_shapes_are_refused(a, b, advice):
    with pytest.raises(InputError, match=advice):
        gram_loss(a, b)


def test_a_faint_coloured_checkerboard_has_far_more_grain_loss_than_a_part_of_the_texture():
    image = example("leaves")
    grain, loss = jax.jit(measure_grain)(image), jax.jit(grain_loss)
    checkerboard = np.float32(np.indices(image.shape).sum(0) % 2 - 0.5) * 0.02
    assert loss(image + checkerboard, grain).item() > 10 * loss(image[:200, :200], grain).item()


def test_the_grain_of_a_flat_exemplar_gives_finite_gradients():
    slope = jax.jit(lambda flat: jax.grad(grain_loss)(flat + 0.1, measure_grain(flat)))
    assert np.isfinite(slope(np.full((8, 8, 3), 0.5, np.float32))).all()

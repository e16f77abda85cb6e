import jax
import numpy as np
import pytest

from texjax import sliced_wasserstein_loss
from texjax.losses.sliced_wasserstein import colour_loss, colour_quantiles

tuned = jax.jit(
    jax.value_and_grad(lambda image, other: colour_loss(image, colour_quantiles(other)))
)


@jax.jit
@jax.value_and_grad
def obvious(image, other):
    return sliced_wasserstein_loss(jax.random.key(0), image, other, directions=6, relative=False)


@pytest.mark.parametrize("power", [0.3, 3])
def test_histograms_give_the_value_and_gradient_that_sorting_gives(power):
    random = np.random.default_rng(0)
    image, other = random.random((64, 60, 3), "f"), random.random((50, 40, 3), "f") ** power
    (value, gradient), (wanted, slope) = tuned(image, other), obvious(image, other)
    assert value.item() == pytest.approx(wanted.item(), rel=0.01)
    assert np.linalg.norm(gradient - slope) < 0.02 * np.linalg.norm(slope)


def test_a_flat_picture_is_at_no_distance_from_itself():
    flat = np.full((64, 60, 3), 0.4, "f")
    value, gradient = tuned(flat, flat[:50, :40])
    assert value < 1e-12
    assert abs(gradient).max() < 1e-9

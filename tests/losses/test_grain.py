import jax
import jax.numpy as jnp
import numpy as np

import texjax
from texjax.losses.gram import grain_loss, measure_grain


def test_a_faint_coloured_checkerboard_costs_far_more_than_another_part_of_the_texture():
    image = jnp.asarray(texjax.read_image(texjax.examples.path("leaves")))
    grain = measure_grain(image)
    checkerboard = (jnp.indices(image.shape).sum(0) % 2 - 0.5) * 0.02
    assert grain_loss(image + checkerboard, grain) > 10 * grain_loss(image[:200, :200], grain)


def test_a_flat_exemplar_gives_finite_gradients():
    flat = jnp.full((8, 8, 3), 0.5)
    assert np.isfinite(jax.grad(grain_loss)(flat + 0.1, measure_grain(flat))).all()

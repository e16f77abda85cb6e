"""Results in bfloat16, and with the low default precision of a TPU's products."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import texjax
from tests.accelerator import low_precision
from tests.pictures import example
from texjax.images.lattice import fit_lattice
from texjax.neural.redrawing import _followed
from texjax.ops.grids import grid

KEY = jax.random.key(0)
LEAVES = example("leaves")[:144:3, :144:3]


def test_only_a_product_of_default_precision_is_rounded():
    x = jnp.full((2, 2), 1.001)
    with low_precision():
        assert (x @ x)[0, 0] == 2
        assert jax.jit(jax.grad(lambda y: jnp.sum(y @ x)))(x)[0, 0] == 2
        assert jnp.matmul(x, x, precision="highest")[0, 0] > 2.004


def test_a_lattice_and_a_small_labelled_region_are_found_as_in_full_precision():
    y, x = np.indices((256, 256, 1))[:2]
    bricks = jnp.float32((y % 19 < 3) | ((x + y // 19 % 2 * 23) % 46 < 3))
    labels = texjax.GuideMaps(*(jnp.float32(np.hypot(y - 220, x - at) < 12) for at in (230, 200)))
    places = grid(256, 256) / 256

    def find():
        stretch, (phases, sinusoids) = fit_lattice(bricks, jnp.ones((256, 256), bool), (2000, 1777))
        return stretch, phases, sinusoids.at(7 * grid(256, 256)), _followed(places, places, labels)

    wanted = find()
    with low_precision():
        found = find()
    for ours, theirs, error in zip(found, wanted, (1e-4, 0.02, 0.02, 1e-4), strict=True):
        np.testing.assert_allclose(ours, theirs, atol=error)


@pytest.mark.long
@pytest.mark.parametrize("name", ["gram", "guided"])
def test_a_method_lowers_its_loss_as_far_in_low_precision(name, vgg):
    settings = {"preset": "paper", "steps": 60, "scales": [1], "layers": ["relu1_1", "relu2_1"]}
    exact = texjax.make_method(name, **settings)
    (level,) = exact.levels(LEAVES, (48, 48), backbone=vgg)
    wanted, history = exact.run(KEY, LEAVES, (48, 48), backbone=vgg)
    rounded = texjax.make_method(name, dtype=jnp.bfloat16, **settings)
    images = [rounded.run(KEY, LEAVES, (48, 48), backbone=vgg)[0]]
    with low_precision():
        images.append(exact.run(KEY, LEAVES, (48, 48), backbone=vgg)[0])
    (values,) = history.values()
    for image in images:
        assert abs(image - wanted).max() > 1e-3
        assert level.loss(image) - level.loss(wanted) < 0.1 * (values[0] - level.loss(wanted))
        assert level.loss(image) < 2 * level.loss(wanted)

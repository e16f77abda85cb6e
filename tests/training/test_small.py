"""The small presets' optimiser and geometry, and the two that are shipped."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import texjax
from tests.compiling import jit_for_one_call
from tests.networks.random_weights import random_backbone
from tests.pictures import example
from tests.training.tiny import KEY
from texjax.training import small


def test_every_direction_of_a_kernel_takes_a_like_step_and_no_array_keeps_growing():
    random = np.random.default_rng(0)
    kernel = np.float32(0.01 * random.normal(size=(3, 3, 4, 8)))
    params, optimiser = {"kernel": jnp.array(kernel), "bias": jnp.zeros(8)}, small.optimiser(2000)
    # Nearly all of this gradient lies along one direction.
    gradient = jnp.float32(1 + random.normal(size=kernel.shape))

    def step(carry, _):
        params, state = carry
        steps, state = optimiser.update({"kernel": gradient, "bias": jnp.ones(8)}, state, params)
        return (optax.apply_updates(params, steps), state), steps["kernel"]

    (last, _), steps = jax.lax.scan(step, (params, optimiser.init(params)), length=1000)
    sizes = np.linalg.svd(steps[0].reshape(36, 8), compute_uv=False)
    assert sizes.max() < 2 * sizes.min()
    assert np.vdot(steps[0], gradient) < 0
    assert np.linalg.norm(steps[0]) == pytest.approx(0.01 * np.linalg.norm(kernel), rel=0.3)
    assert np.linalg.norm(last["kernel"]) == pytest.approx(1.1 * np.linalg.norm(kernel), rel=1e-3)
    np.testing.assert_allclose(last["bias"], -0.33, rtol=1e-3)


@pytest.mark.parametrize("name", texjax.examples.SMALL_GENERATORS)
def test_a_picture_that_is_painted_in_blocks_is_what_one_pass_gives(name):
    generator, shape = texjax.load_generator(name), (64, 544)
    parts, (params, _, constants) = generator.model.parts, generator.weights
    noise, guide = generator.noise(KEY, shape), np.tile(generator.exemplar[:32, :136], (1, 2, 1))

    @jax.jit
    def whole(noise):
        cells = parts.inputs(
            constants, noise, parts.conditioning.read(constants, guide, shape), shape
        )
        network = parts.generator(constants)
        fake = network.apply({"params": params}, cells[None], False, method=parts.generate)
        return parts.to_image(constants, fake[0]).clip(0, 1)

    np.testing.assert_allclose(generator.draw(noise, shape, guide), whole(noise), atol=1e-4)


def test_the_small_expand_adds_rows_of_bricks():
    generator = texjax.load_generator("expand-small")

    def rows(image):
        lines = np.mean(image, axis=(1, 2))
        return abs(np.fft.rfft(lines - lines.mean()))[4:].argmax() + 4

    assert rows(generator.sample(KEY)) == pytest.approx(2 * rows(generator.exemplar), abs=2)


@pytest.mark.exhaustive
def test_texturenets_occurrence_counts_run_on_over_devices_and_a_resumed_run(tmp_path):
    model = texjax.make_model("texturenet", preset="small", width=1, crop=32, batch=2)
    backbone, grey = random_backbone("vgg19", "conv4_1", widest=8), example("gravel")[:96, :96]
    first = model.init(KEY, grey, backbone=backbone)
    split = jax.vmap(lambda _: model.gradients(KEY, first, axis_name="i")[1], axis_name="i")
    counts = jit_for_one_call(split)(np.arange(2))["correspondence"]["relu2_1"]
    np.testing.assert_array_equal(*counts)
    assert counts.mean() == pytest.approx(1, abs=1e-4)
    assert counts.max() > 1.01 > 0.995 > counts.min()

    def train(steps, folder=None):
        return texjax.train(KEY, model, grey, folder=folder, steps=steps, backbone=backbone)

    train(2, tmp_path)
    jax.tree.map(np.testing.assert_array_equal, train(4, tmp_path).weights, train(4).weights)

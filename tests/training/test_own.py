"""A caller's Linen module as a model, and batches of whole trainings."""

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import texjax
from tests.end_to_end import quick_compiling  # noqa: F401
from tests.pictures import example
from tests.training.tiny import flat

KEY, LEAVES = jax.random.key(0), example("leaves")[:32, :32]
MEAN = texjax.Statistic("pixels", lambda pixels: pixels.mean((0, 1)))


class Flickering(nn.Module):
    channels: int = 3
    width: int = 4

    @nn.compact
    def __call__(self, noise):
        noise += 0.1 * jax.random.normal(self.make_rng("flicker"), noise.shape)
        return nn.sigmoid(nn.Dense(self.channels)(nn.Dense(self.width)(noise)))


def make(**fields):
    own = {"terms": (), "extra_terms": {"mean": MEAN}, "optimiser": optax.adam(0.1)}
    return texjax.make_model(Flickering(**fields), noise=2, crop=8, batch=2, **own)


def test_a_module_learns_resumes_and_opens_again_with_its_model(tmp_path):
    texjax.train(KEY, make(), LEAVES, folder=tmp_path, steps=10)
    resumed = texjax.train(KEY, make(), LEAVES, folder=tmp_path, steps=60)
    np.testing.assert_array_equal(flat(resumed), flat(texjax.train(KEY, make(), LEAVES, steps=60)))
    picture = texjax.load_generator(tmp_path, model=make()).sample(KEY, (20, 30))
    np.testing.assert_array_equal(picture, resumed.sample(KEY, (20, 30)))
    np.testing.assert_allclose(picture.mean((0, 1)), LEAVES.mean((0, 1)), atol=0.04)
    with pytest.raises(texjax.InputError, match="give load_generator its model"):
        texjax.load_generator(tmp_path)
    with pytest.raises(texjax.InputError, match=r"\(2, 4\).*\(2, 5\)"):
        texjax.load_generator(tmp_path, model=make(width=5))
    with pytest.raises(texjax.InputError):
        texjax.train(KEY, make(width=5), LEAVES, folder=tmp_path, steps=61)


def test_a_module_of_the_wrong_shape_is_refused_before_any_training(tmp_path):
    with pytest.raises(texjax.InputError, match=r"\(2, 8, 8, 5\).*\(2, 8, 8, 3\)"):
        texjax.train(KEY, make(channels=5), LEAVES, folder=tmp_path / "run")
    assert not list(tmp_path.rglob("*.safetensors"))


def test_a_batch_of_trainings_gives_each_what_it_gives_alone():
    def trained(key, exemplar):
        return model.step(key, model.init(key, exemplar))[1]["mean"]

    model, batch = make(), (jax.random.split(KEY), np.stack([LEAVES, LEAVES / 3]))
    alone = [jax.jit(trained)(*each) for each in zip(*batch, strict=True)]
    np.testing.assert_allclose(jax.jit(jax.vmap(trained))(*batch), alone, rtol=1e-4)


@pytest.mark.long
@pytest.mark.parametrize("preset", ["fast", "small"])
@pytest.mark.parametrize("name", ["cooc", "expand", "texturenet", "spade"])
def test_our_models_trace_as_a_batch_of_trainings(name, preset, vgg):
    def trained(key, exemplar, backbone):
        return model.step(key, model.init(key, exemplar, backbone=backbone))[1]

    model, exemplars = texjax.make_model(name, preset=preset), jnp.zeros((2, 160, 160, 3))
    losses = jax.eval_shape(jax.vmap(trained, (0, 0, None)), jax.random.split(KEY), exemplars, vgg)
    assert {loss.shape for loss in losses.values()} == {(2,)}

"""A caller's own optimiser, weights and terms: in a step, and across a resumed run."""

import dataclasses
import shutil

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import texjax
from tests.training.tiny import EXEMPLAR, KEY, contents, flat
from tests.training.toy import MODEL, Pointwise, Toy
from texjax.io import runs
from texjax.models.terms import State
from texjax.runtime.devices import is_key, make_mesh, replicated
from texjax.training import records

OFF = {"l1": 0, "running": 0, "adversarial": 0, "critic": 0}
OWN = {
    "optimiser": optax.adamw(0.01, weight_decay=5.0),
    "loss_weights": OFF | {"light": -3.0},
    "extra_terms": {"light": jnp.mean},
}


def make(**changes):
    return texjax.make_model("toy", **OWN | changes)


@pytest.fixture(scope="module")
def stopped(tmp_path_factory):
    folder = tmp_path_factory.mktemp("changed")
    texjax.train(KEY, make(), EXEMPLAR, folder=folder, steps=1)
    return folder


@pytest.fixture
def run(stopped, tmp_path):
    return shutil.copytree(stopped, tmp_path / "run")


def test_a_step_has_the_callers_terms_weights_and_optimiser(stopped):
    before, after = make().init(jax.random.split(KEY)[0], EXEMPLAR), runs.read_latest(stopped)
    # A new generator is near grey.
    assert after.settings["history"] == [OFF | {"light": pytest.approx(-1.5, 0.05), "step": 1}]
    old, new = before.params, after.arrays["params"]
    # Adam's first step is its rate, and with no gradient only the decay acts.
    np.testing.assert_allclose(new["generator"]["last"]["bias"], 0.01, 1e-3)
    np.testing.assert_allclose(flat(new["critic"]), 0.95 * flat(old["critic"]), 1e-5)


def test_a_resumed_run_keeps_the_callers_model_and_its_generator_needs_none_of_it(run):
    resumed = texjax.train(KEY, make(), EXEMPLAR, folder=run, steps=3)
    np.testing.assert_array_equal(flat(resumed), flat(texjax.train(KEY, make(), EXEMPLAR, steps=3)))
    loaded = texjax.load_generator(run)
    assert loaded.model == resumed.model == MODEL
    np.testing.assert_array_equal(flat(loaded), flat(resumed))


@pytest.mark.parametrize(
    ("model", "named"),
    [
        (MODEL, "with the term light"),
        (make(extra_terms={"light": jnp.mean, "more": jnp.std}), "without the term more"),
        (make(loss_weights=OFF), "a weight of -3 on light, not 1"),
        (make(loss_weights={"light": -3}), "a weight of 0 on .*, not"),
        (make(extra_terms={"light": lambda x: 2 * x.mean()}), "another function as the term light"),
        (make(optimiser=None), "its own optimiser"),
        (make(optimiser=optax.sgd(0.01)), "another optimiser"),
    ],
    ids=["stock", "more", "factor", "baseline", "function", "adam", "sgd"],
)
def test_a_run_refuses_another_objective_and_stays_as_it_was(run, model, named):
    before = contents(run)
    with pytest.raises(texjax.InputError, match=named):
        texjax.train(KEY, model, EXEMPLAR, folder=run, steps=2)
    assert contents(run) == before


def test_a_run_refuses_other_networks(run):
    class Wider(Toy):
        def networks(self, constants):
            return super().networks(constants) | {"critic": Pointwise(2)}

    model = dataclasses.replace(make(), recipe=Wider(**vars(make().recipe)))
    with pytest.raises(texjax.InputError, match="other networks"):
        texjax.train(KEY, model, EXEMPLAR, folder=run, steps=2)


def test_whatever_an_optimiser_keeps_is_stored_and_restored(tmp_path):
    kinds = {
        "bfloat16": optax.adam(0.1, mu_dtype=jnp.bfloat16),
        "key": optax.noisy_sgd(0.1, key=jax.random.key(5)),
        "masked": optax.masked(optax.adam(0.1), {"a": True, "b": False}),
        "settings": optax.inject_hyperparams(optax.sgd)(0.1),
        "none": optax.GradientTransformation(lambda _: None, None),
    }
    params = {"a": jnp.ones(2), "b": jnp.ones(3)}
    fresh = State(jnp.int32(1), {}, {}, {k: v.init(params) for k, v in kinds.items()}, {}, {}, {})
    moved = jax.tree.map(lambda x: KEY if is_key(x) else x + 1, fresh)
    runs.write_checkpoint(tmp_path, records.to_checkpoint(replicated(moved, make_mesh()), KEY, {}))
    found = records.restored(tmp_path, fresh, runs.read_latest(tmp_path))
    same = jax.tree.map(lambda a, b: a.dtype == b.dtype and bool((a == b).all()), moved, found)
    assert jax.tree.all(same)


@pytest.mark.parametrize(
    ("name", "preset", "term"),
    [
        ("expand", "paper", "style"),
        ("spade", "paper", "correspondence"),
        ("texturenet", "paper", "correspondence"),
        ("spade", "fast", "correspondence"),
    ],
)
def test_without_its_term_a_model_needs_no_backbone(name, preset, term):
    off, weaker = (texjax.make_model(name, preset=preset, loss_weights={term: x}) for x in (0, 0.5))
    assert (off.needs_backbone, weaker.needs_backbone) == (False, True)


def test_a_term_of_weight_0_is_never_called():
    model = make(extra_terms={"light": lambda _: 1 / 0}, loss_weights=OFF | {"light": 0})
    state = jax.eval_shape(lambda exemplar: model.init(KEY, exemplar), EXEMPLAR)
    assert set(jax.eval_shape(model.step, KEY, state)[1]) == {*OFF, "light"}


@dataclasses.dataclass
class Unhashable:
    def __call__(self, images):
        return images.mean()


def test_a_changed_model_is_a_value():
    assert len({make(), make(), MODEL, make(extra_terms={"light": Unhashable()})}) == 3
    assert texjax.make_model("toy", loss_weights={"critic": 1}) == MODEL


@pytest.mark.parametrize(
    ("changes", "named"),
    [
        ({"loss_weights": {"style": 0}}, "no term 'style'. Choose from l1, .*, light"),
        ({"loss_weights": {"critic": np.nan}}, "weight of critic must be one number"),
        ({"loss_weights": {"critic": "0"}}, "weight of critic must be one number"),
        ({"loss_weights": ["critic"]}, "loss_weights must be a dict"),
        ({"extra_terms": {"critic": jnp.mean}}, "'critic' already"),
        ({"extra_terms": {"step": jnp.mean}}, "'step' already"),
        ({"extra_terms": {"light": 1.0}}, "'light' must be a function"),
        ({"extra_terms": {"light": abs}}, r"light gives shape \(4, 32, 32, 3\)"),
        ({"extra_terms": {"light": lambda _: None}}, "light gives None"),
        ({"optimiser": optax.adam}, "must be an optax transformation"),
        ({"optimiser": optax.lbfgs()}, "needs more than gradients"),
    ],
)
def test_a_wrong_change_is_refused(changes, named):
    with pytest.raises(texjax.InputError, match=named):
        texjax.train(KEY, make(**changes), EXEMPLAR, steps=1)

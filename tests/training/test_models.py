import dataclasses
import pickle
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import texjax
from tests.compiling import jit_for_one_call
from tests.marks import outside_ci
from tests.pictures import example
from tests.training.tiny import EXEMPLAR, KEY, MODEL, flat
from texjax.networks.layers import DiscriminatorOutput
from texjax.neural.correspondence import Patches, correspondence_loss
from texjax.training.blocks import Geometry, painted
from texjax.training.models import MODELS
from texjax.training.parts import Forward, LossTerm
from texjax.training.state import Example
from texjax.training.terms import occasionally, on_crops

LEAVES = example("leaves")[:96, :96]
PAPER = {"preset": "paper", "crop": 64, "batch": 1}


@pytest.mark.parametrize(
    ("name", "inputs", "counts"),
    [
        ("cooc", [(1, 4, 4, 32), (1, 128, 128, 3), (1, 16, 16, 16)], [15_902_403, 15_538_801]),
        ("expand", [(1, 128, 128, 3), (1, 256, 256, 3)], [10_202_243, 6_960_961]),
    ],
)
def test_the_paper_presets_have_the_published_numbers_of_parameters(name, inputs, counts):
    networks = texjax.make_model(name, preset="paper").networks({"exemplar": LEAVES})
    first, *rest = (jax.ShapeDtypeStruct(shape, jnp.float32) for shape in inputs)
    trees = [
        jax.eval_shape(networks["generator"].init, KEY, first)["params"],
        jax.eval_shape(networks["critic"].init, KEY, *rest)["params"],
    ]
    assert [sum(leaf.size for leaf in jax.tree.leaves(tree)) for tree in trees] == counts


@pytest.mark.parametrize(
    ("name", "settings", "term"),
    [
        pytest.param(
            "expand",
            {"preset": "paper", "width": 2, "crop": 64},
            "style",
            marks=pytest.mark.exhaustive,
        ),
        pytest.param("texturenet", PAPER | {"width": 2}, "correspondence", marks=pytest.mark.long),
        *outside_ci(("spade", PAPER | {"width": 1}, "correspondence")),
        pytest.param(
            "spade",
            {"rehearsals": 1, "batch": 1, "guide": "orientation"},
            "correspondence",
            marks=pytest.mark.exhaustive,
        ),
    ],
    ids=["expand", "texturenet", "spade", "fast spade"],
)
def test_a_step_changes_every_network_and_gives_finite_losses(name, settings, term, vgg):
    model = texjax.make_model(name, **settings)
    state = model.init(KEY, LEAVES, backbone=vgg)._replace(step=jnp.int32(model.steps // 2 - 1))
    after, terms = jit_for_one_call(model.step)(KEY, state)
    assert np.isfinite(flat(terms)).all()
    assert terms[term] > 0
    for part in state.params:
        assert np.mean(flat(after.params[part]) != flat(state.params[part])) > 0.5
    sample = jax.vmap(lambda key: model.sample(key, after.weights, (250, 601)))
    assert jax.eval_shape(sample, jax.random.split(KEY)).shape == (2, 250, 601, 3)


@pytest.mark.parametrize("preset", ["fast", "small", "paper"])
@pytest.mark.parametrize("name", texjax.examples.GENERATORS)
def test_a_model_is_a_value(name, preset):
    model, larger = (texjax.make_model(name, preset=preset, batch=n) for n in (2, 6))
    assert isinstance(model, texjax.Model)
    assert model != larger
    assert {dataclasses.replace(model, batch=6), pickle.loads(pickle.dumps(larger))} == {larger}


def test_a_term_that_is_added_to_the_parts_is_weighted_reported_and_differentiated():
    def assemble(steps, **settings):
        light = LossTerm("light", 3.0, lambda forward: forward.images.mean())
        return MODEL.assemble(steps, **settings)._replace(terms=(light,))

    model = dataclasses.replace(MODEL, assemble=assemble)
    gradients, _, terms = jit_for_one_call(model.gradients)(KEY, MODEL.init(KEY, EXEMPLAR))
    # A new generator is near grey, where (tanh(x) + 1) / 2 is 0.5 and has a slope of 0.5.
    assert terms == {"light": pytest.approx(1.5, rel=0.05)}
    assert gradients["generator"]["_Enlarging_4"]["bias"].sum() == pytest.approx(1.5, rel=0.05)
    assert not flat(gradients["critic"]).any()


@pytest.mark.parametrize("margin", [0, 1, 3])
def test_blocks_give_what_one_pass_would(margin):
    def paint(cells):
        framed = jnp.pad(cells, ((1, 1), (1, 1), (0, 0)))
        sums = sum(jnp.roll(framed, (y, x), (0, 1)) for y in (-1, 1) for x in (-1, 1))
        return sums[1:-1, 1:-1].repeat(2, 0).repeat(2, 1)

    geometry = Geometry(noise=1, stride=2, radius=1, margin=margin)
    inputs = np.float32(np.random.default_rng(0).random((*geometry.canvas((37, 60)), 1)))
    whole = paint(inputs)[2 * margin :, 2 * margin :][:37, :60]
    np.testing.assert_allclose(painted(paint, jnp.asarray(inputs), (37, 60), geometry), whole, 1e-6)


def test_a_crop_of_the_exemplar_is_matched_to_its_own_patches_despite_the_occurrence_penalty():
    """By the paper's rule, each of these nine matches costs 4.7, and noise does as well."""
    source, noise = jnp.float32(np.random.default_rng(0).normal(size=(2, 1, 91, 91, 2)))
    crop, patches = source[0, 30:43, 30:43], Patches("relu1_1")
    suited = on_crops(patches, source.shape, crop.shape)
    assert suited.occurrence == pytest.approx(0.05 * 9 / 29**2)
    real, fake = (correspondence_loss(x, suited, source, {}) for x in (crop, noise[0, :13, :13]))
    assert real < 0.01 < 5 < fake < 1.1 * correspondence_loss(crop, patches, source, {})
    assert on_crops(patches, source.shape, (200, 200)) == patches


@pytest.mark.long
def test_spade_runs_no_backbone_in_its_first_stage(vgg):
    model = texjax.make_model("spade", **PAPER, width=1)
    state = jax.eval_shape(lambda image: model.init(KEY, image, backbone=vgg), LEAVES)
    state = jax.tree.map(lambda x: np.full(x.shape, 0.5, x.dtype), state)
    (term,) = (term for term in model.parts.terms if term.name == "correspondence")
    spoilt = state.lessons | {"backbone": jax.tree.map(lambda x: np.nan * x, vgg)}

    @jit_for_one_call
    def both(images, state):
        forward = Forward(state, *model.examples(KEY, state), images, images)
        return jax.value_and_grad(lambda x: term.loss(forward._replace(images=x)))(images)

    first, second = (
        both(LEAVES[None, :64, :64], state._replace(step=np.int32(step), lessons=spoilt))
        for step in (model.steps // 10 - 1, model.steps // 10)
    )
    assert not flat(first).any()  # where 0 times the loss would be NaN
    assert np.isnan(flat(second)).any()


@pytest.mark.parametrize(
    "model", [m for m in MODELS if m.parts.discriminator], ids=lambda m: f"{m.name}-{m.preset}"
)
def test_the_two_networks_pull_the_score_of_a_fake_in_opposite_ways(model):
    terms = {term.name: term for term in model.parts.terms}

    def loss(name, scores):
        outputs = [DiscriminatorOutput([jnp.full((1, 1, 1, 1), each)], []) for each in scores]
        batch = Example(None, None, aligned=jnp.ones(1))
        forward = Forward(None, batch, None, None, None, None, None, *outputs)
        return terms[name].weight * terms[name].loss(forward)

    # With respect to the scores of the real, of the fake as D sees it, and as the generator does.
    slopes = [jax.grad(partial(loss, name))(jnp.zeros(3)) for name in ("critic", "adversarial")]
    assert np.sign(slopes).tolist() == [[-1, 1, 0], [0, 0, -1]]


def test_an_occasional_loss_has_the_right_mean_in_value_and_gradient():
    both = jax.jit(jax.value_and_grad(lambda x, step: occasionally(step, 4, jnp.square, x)))
    found = [both(3.0, step) for step in range(4)]
    np.testing.assert_allclose(found, [[36, 24], [0, 0], [0, 0], [0, 0]])


@pytest.mark.parametrize(
    ("name", "settings", "named"),
    [
        ("gan", {}, "no model 'gan'"),
        ("cooc", {"preset": "slow"}, "no preset 'slow'"),
        ("cooc", {"colours": 9}, "from 2 to 8"),
        ("cooc", {"batch": 0}, "batch must be"),
        ("expand", {"guide": "orientation"}, "no guide to set"),
        ("spade", {"guide": "labels"}, "no guide 'labels'"),
        ("spade", {"preset": "paper", "crop": 50}, "multiple of 32"),
    ],
)
def test_a_wrong_setting_is_refused(name, settings, named):
    with pytest.raises(texjax.InputError, match=named):
        texjax.make_model(name, **settings)

"""The models, each part at the lowest level that has it. `experiments/learning.py` trains them."""

import pickle
import re
from collections import Counter
from functools import cache, partial

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import texjax
from tests.compiling import jit_for_one_call
from tests.networks.random_weights import random_backbone
from tests.pictures import example
from tests.training import toy
from tests.training.tiny import EXEMPLAR, KEY, flat
from texjax.models import sketcher
from texjax.models.canvas import Geometry, paint_in_blocks
from texjax.models.fast import Discriminator
from texjax.models.published import orthogonal_adam
from texjax.models.recipe import Conditioning
from texjax.models.terms import Example, Forward, occasionally, on_crops
from texjax.networks.layers import DiscriminatorOutput
from texjax.neural.correspondence import Patches, correspondence_loss
from texjax.runtime.stepwise import driver_for

LEAVES = example("leaves")[:96, :96]
BACKBONE = random_backbone("vgg19", "conv5_1", widest=8)
NAMES = [f"{name} {p}" for name in texjax.examples.GENERATORS for p in ("fast", "small", "paper")]
LATE = 49_999  # a step of the second stage, on which the fast presets take the guided loss


def narrow(label):
    """The fast spade follows an orientation, and the others a progression."""
    name, preset = label.split()
    if preset == "fast":
        guide = "orientation" if name == "spade" else None
        return texjax.make_model(name, batch=2, rehearsals=2, guide=guide)
    crop = 64 if name in ("expand", "spade") or label == "cooc paper" else 32
    return texjax.make_model(name, preset=preset, batch=2, crop=crop, width=2)


def only_long_but(*usual, among=NAMES):
    return [pytest.param(x, marks=() if x in usual else pytest.mark.long) for x in among]


@cache
def started(label):
    """A model and its first state, with random parameters, which spares compiling their draws."""
    model, random = narrow(label), np.random.default_rng(0)
    shapes = []

    def init(exemplar, backbone):
        state = model.init(KEY, exemplar, backbone=backbone)
        shapes.append(jax.tree.map(np.shape, state.params))
        return state._replace(params={}, optimiser={}, average={})

    state = jit_for_one_call(init)(LEAVES, BACKBONE)
    deviation = 1 if model.preset == "fast" else 0.1
    params = jax.tree.map(
        lambda shape: jax.device_put(np.float32(random.normal(0, deviation, shape))),
        shapes[0],
        is_leaf=lambda node: isinstance(node, tuple),
    )
    return model, state._replace(params=params)


def late(model):
    return jnp.int32(LATE - 3 if model.preset == "small" else LATE)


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


@pytest.mark.usefixtures("x64")
@pytest.mark.parametrize("label", only_long_but("cooc small", "expand fast"))
def test_a_model_can_be_traced_whole_and_stays_in_float32_in_64_bit_mode(label):
    model = narrow(label)

    def run(exemplar, backbone):
        first = model.init(KEY, exemplar, backbone=backbone)
        state, losses = model.step(KEY, first)
        sample = jax.vmap(lambda key: model.sample(key, state.weights, (250, 601)))
        return first, state, losses, sample(jax.random.split(KEY))

    program, found = jax.make_jaxpr(run, return_shape=True)(np.float64(LEAVES), BACKBONE)
    first, state, losses, samples = found
    assert samples.shape == (2, 250, 601, 3)
    assert jax.tree.all(jax.tree.map(lambda a, b: a.dtype == b.dtype, first, state))
    assert set(losses) == {term.name for term in model.terms}
    assert [x for x in jax.tree.leaves(found) if x.dtype == np.float64] == []
    assert not re.findall(r"f64\[[\d,]+\] = (?:conv_general|dot_general)", str(program))


@pytest.mark.parametrize(
    "label",
    only_long_but(
        "cooc small",
        among=[x for x in NAMES if x not in ("cooc fast", "expand fast", "texturenet fast")],
    ),
)
def test_going_down_its_gradient_lowers_each_networks_loss(label):
    model, state = started(label)
    gradients_at = jit_for_one_call(lambda state: model.gradients(KEY, state))
    state = state._replace(step=late(model))
    gradients, _, before = gradients_at(state)
    assert np.isfinite(flat(before)).all()
    assert all(before[term.name] > 0 for term in model.terms if term.needs_backbone)
    for part, gradient in gradients.items():
        assert np.mean(flat(gradient) != 0) > 0.5
        rate = 1e-3 / np.linalg.norm(flat(gradient))
        moved = optax.tree.add_scale(*jax.device_get((state.params[part], -rate, gradient)))
        after = gradients_at(state._replace(params=state.params | {part: jax.device_put(moved)}))[2]
        own = [name for name in before if (name in ("critic", "penalty")) == (part == "critic")]
        assert sum(after[name] for name in own) < sum(before[name] for name in own)


def test_a_step_lowers_the_loss_and_the_average_follows_it():
    model = toy.MODEL.replace(own_optimiser=optax.sgd(0.1))
    step, first = jit_for_one_call(model.step), model.init(KEY, EXEMPLAR)
    state, before = step(KEY, first._replace(step=jnp.int32(1000)))
    assert step(KEY, state)[1]["l1"] < before["l1"] - 0.01
    mean = 0.9 * flat(first.average) + 0.1 * flat(state.params["generator"])
    np.testing.assert_allclose(flat(state.weights.params), mean, atol=1e-6)


def test_a_terms_running_statistics_are_those_of_the_whole_batch_on_every_device():
    model, state = toy.MODEL, toy.MODEL.init(KEY, EXEMPLAR)

    @jit_for_one_call
    def both(state):
        split = jax.vmap(lambda _: model.gradients(KEY, state, axis_name="i")[1], axis_name="i")
        return split(np.arange(2))["running"], model.examples(KEY, state)[0].real.mean()

    found, whole = both(state)
    np.testing.assert_allclose(found, [whole] * 2, 1e-5)


@pytest.mark.parametrize("label", only_long_but("cooc small"))
def test_each_term_is_a_mean_over_the_batch_and_prefers_the_exemplar_to_noise(label):
    """A mean is what lets devices share a batch. The discriminator here gives its input back."""
    model, state = started(label)

    def discriminate(params, images, _):
        return DiscriminatorOutput([params * images**2], [images] * 3)

    def losses(state, batch, keys, fake, images):
        outputs = [discriminate(1.0, x, None) for x in (batch.real, fake, fake)]
        forward = Forward(state, batch, keys, fake, images, jnp.float32(1), discriminate, *outputs)
        values = {term.name: term.loss(forward) for term in model.terms}
        return {name: x[0] if isinstance(x, tuple) else x for name, x in values.items()}

    @jit_for_one_call
    def whole_and_halves(state, noisy):
        batch, keys = model.examples(KEY, state)
        if model.name == "texturenet" and model.preset != "fast":  # which is shown no crops
            images = jnp.stack([LEAVES[:32, :32], LEAVES[-32:, -32:]])
            batch = batch._replace(real=images)
        else:
            images = model.to_image(state.constants, batch.real)
        noise = noisy * jax.random.normal(KEY, images.shape)
        each = batch, keys, batch.real + 2 * noise, images + noise
        halves = jax.vmap(partial(losses, state))(*jax.tree.map(lambda x: x[:, None], each))
        return losses(state, *each), halves

    real, noisy = Counter(), Counter()
    for step in jnp.int32(0), late(model):
        for total, amount in (real, 0.0), (noisy, 0.5):
            whole, halves = jax.device_get(whole_and_halves(state._replace(step=step), amount))
            for name, value in whole.items():
                assert value == pytest.approx(np.mean(halves[name]), rel=1e-3, abs=1e-5), name
                total[name] += value
    for name in real.keys() - {"critic", "adversarial", "penalty"}:
        assert real[name] < noisy[name], name


@pytest.mark.long
def test_spade_runs_no_backbone_in_its_first_stage():
    model, state = started("spade paper")
    (term,) = (term for term in model.terms if term.name == "correspondence")
    spoilt = state.data | {"backbone": jax.tree.map(lambda x: np.nan * x, BACKBONE)}

    @jit_for_one_call
    def both(images, state):
        forward = Forward(state, *model.examples(KEY, state), images, images)
        return jax.value_and_grad(lambda x: term.loss(forward._replace(images=x)))(images)

    first, second = (
        both(np.stack([LEAVES[:64, :64]] * 2), state._replace(step=np.int32(step), data=spoilt))
        for step in (model.steps // 10 - 1, model.steps // 10)
    )
    assert not flat(first).any()  # where 0 times the loss would be NaN
    assert np.isnan(flat(second)).any()


@pytest.mark.long
def test_texturenets_occurrence_counts_move_towards_a_samples_and_keep_their_mean():
    model, state = started("texturenet small")
    images = np.stack([LEAVES[:32, :32], LEAVES[-32:, -32:]])
    count = jit_for_one_call(lambda s, x: model.terms[0].loss(Forward(s, None, None, x, x))[1])
    counts = count(state, images)["relu2_1"]
    assert counts.mean() == pytest.approx(1, abs=1e-4)
    assert counts.max() > 1.01 > 0.995 > counts.min()


@pytest.mark.long
def test_fitting_the_sketcher_evens_out_its_use_of_the_exemplars_patches():
    copies, unguided = jnp.asarray(LEAVES[None, :64, :64]), Conditioning()
    fitted = sketcher.fit(
        KEY, unguided, sketcher.describe(copies, copies[..., :0]), 40, driver_for()
    )

    @jit_for_one_call
    def unevenness(constants):
        layers, unseen = sketcher._keys(unguided, constants), jnp.int32(99)
        usage = sketcher._random_sketch(unseen, (), KEY, constants, layers, under=unguided)[1][2]
        return sum(
            abs(used - keys.marginal).sum() for used, keys in zip(usage, layers, strict=True)
        )

    unfitted = fitted | {"potentials": optax.tree.zeros_like(fitted["potentials"])}
    assert unevenness(fitted) < 0.9 * unevenness(unfitted)


@pytest.mark.parametrize("label", NAMES)
def test_a_model_is_a_value(label):
    name, preset = label.split()
    model, larger = (texjax.make_model(name, preset=preset, batch=n) for n in (2, 6))
    assert isinstance(model, texjax.Model)
    assert model != larger
    assert {model.replace(batch=6), pickle.loads(pickle.dumps(larger))} == {larger}


def test_a_model_has_its_settings_and_none_for_those_that_its_preset_lacks():
    model = texjax.make_model("cooc", colours=3)
    assert model.settings == {"colours": 3, "rehearsals": 200}
    assert (model.colours, model.crop, model.steps) == (3, None, 4000)


@pytest.mark.parametrize("margin", [0, 1, 3])
def test_blocks_give_what_one_pass_would(margin):
    def paint(cells):
        framed = jnp.pad(cells, ((1, 1), (1, 1), (0, 0)))
        sums = sum(jnp.roll(framed, (y, x), (0, 1)) for y in (-1, 1) for x in (-1, 1))
        return sums[1:-1, 1:-1].repeat(2, 0).repeat(2, 1)

    geometry = Geometry(noise=1, stride=2, radius=1, margin=margin)
    inputs = np.float32(np.random.default_rng(0).random((*geometry.canvas((37, 60)), 1)))
    whole = paint(inputs)[2 * margin :, 2 * margin :][:37, :60]
    found = paint_in_blocks(paint, jnp.asarray(inputs), (37, 60), geometry)
    np.testing.assert_allclose(found, whole, 1e-6)


def test_a_crop_of_the_exemplar_is_matched_to_its_own_patches_despite_the_occurrence_penalty():
    """By the paper's rule, each of these nine matches costs 4.7, and noise does as well."""
    source, noise = jnp.float32(np.random.default_rng(0).normal(size=(2, 1, 91, 91, 2)))
    crop, patches = source[0, 30:43, 30:43], Patches("relu1_1")
    suited = on_crops(patches, source.shape, crop.shape)
    assert suited.occurrence == pytest.approx(0.05 * 9 / 29**2)
    real, fake = (correspondence_loss(x, suited, source, {}) for x in (crop, noise[0, :13, :13]))
    assert real < 0.01 < 5 < fake < 1.1 * correspondence_loss(crop, patches, source, {})
    assert on_crops(patches, source.shape, (200, 200)) == patches


@pytest.mark.parametrize("label", [x for x in NAMES if "texturenet" not in x or "fast" in x])
def test_the_two_networks_pull_the_score_of_a_fake_in_opposite_ways(label):
    terms = {term.name: term for term in narrow(label).terms}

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
        ("expand", {"preset": "paper", "crop": 32}, "64 or more"),
        ("expand", {"preset": "paper", "padding": "wrap"}, "no padding 'wrap'"),
        ("expand", {"preset": "small", "padding": "edge"}, "no padding to set"),
    ],
)
def test_a_wrong_setting_is_refused(name, settings, named):
    with pytest.raises(texjax.InputError, match=named):
        texjax.make_model(name, **settings)


def test_every_direction_of_a_kernel_takes_a_like_step_and_no_array_keeps_growing():
    random = np.random.default_rng(0)
    kernel = np.float32(0.01 * random.normal(size=(3, 3, 4, 8)))
    params, optimiser = {"kernel": jnp.array(kernel), "bias": jnp.zeros(8)}, orthogonal_adam(2000)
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


@pytest.mark.parametrize(("levels", "sides"), [(2, (6, 14)), (3, (14, 30)), (4, (30, 62))])
def test_a_discriminators_patch_is_the_smallest_picture_that_it_can_score(levels, sides):
    def scores(side):
        inputs = jax.random.key(0), np.zeros((1, side, side, 3), "f4"), np.zeros((1, 0), "f4")
        output, _ = jax.eval_shape(Discriminator(levels=levels).init_with_output, *inputs)
        return [each.shape[1] for each in output.scores]

    small, large = sides
    assert scores(large) == [(large - small) // 2 ** (levels - 1) + 1, 1]

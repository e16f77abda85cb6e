"""One loss for everything: its terms, a caller's statistics and backbones, and methods of it."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import texjax
from tests.end_to_end import quick_compiling  # noqa: F401
from tests.pictures import example
from texjax.neural.texture_loss import TERMS

KEY = jax.random.key(0)
LEAVES, STONES = example("leaves")[:96:3, :96:3], example("stones")[:96:3, :96:3]
NOISE = np.random.default_rng(0).random((24, 28, 3), np.float32)
SPREAD = texjax.Statistic("pixels", lambda pixels: pixels.std((0, 1)))


def mixed(params, image):
    fine = jnp.tanh((image - 0.5) @ params)
    return {"fine": fine, "coarse": fine[::2, ::2] ** 2}


MIXING = np.random.default_rng(1).normal(size=(3, 6)).astype(np.float32)
OWN = texjax.Backbone.from_function(mixed, MIXING, {"coarse": 2, "fine": 1})


def test_every_term_is_of_order_1_on_noise_and_far_less_on_the_exemplar(vgg):
    loss = texjax.texture_loss(LEAVES, tuple(TERMS), backbone=vgg, layers=["relu1_1"])
    terms = jax.jit(lambda loss, image: loss.terms(KEY, image))
    far, near = terms(loss, np.tile(NOISE, (2, 2, 1))[:32, :32]), terms(loss, LEAVES)
    assert set(far) == set(TERMS)
    for name in TERMS:
        assert 0.1 < far[name] < 10, name
        assert near[name] < 0.2 * far[name], name


def test_the_loss_and_its_gradient_are_those_written_by_hand():
    def by_hand(image):
        pairs = zip(*(mixed(MIXING, x).values() for x in (image, LEAVES)), strict=True)
        spread, wanted = image.std((0, 1)), LEAVES.std((0, 1))
        grams = sum(texjax.gram_loss(*pair) for pair in pairs) / 8
        return 0.5 * grams + jnp.sum((spread - wanted) ** 2) / jnp.sum(wanted**2)

    own = {"loss_weights": {"gram": 0.5}, "extra_terms": {"spread": SPREAD}}
    loss = texjax.texture_loss(LEAVES, backbone=OWN, **own)
    pair = (jax.jit(jax.value_and_grad(f))(NOISE) for f in (lambda x: loss(KEY, x), by_hand))
    for found, wanted in zip(*pair, strict=True):
        np.testing.assert_allclose(found, wanted, rtol=1e-3, atol=1e-7)


def test_vmap_makes_a_batch_of_losses_and_grad_goes_through_a_mix():
    losses = jax.vmap(lambda x: texjax.texture_loss(x, backbone=OWN))(np.stack([LEAVES, STONES]))
    each = jax.jit(jax.vmap(lambda loss: loss(KEY, STONES)))(losses)
    assert each[1] < 1e-6 < 0.01 < each[0]

    def between(mix):
        return texjax.texture_loss([LEAVES, STONES], backbone=OWN, mix=mix)(KEY, STONES)

    np.testing.assert_allclose(jax.jit(jax.grad(between))(jnp.array([0.3, 0.7])), each, atol=1e-5)


def test_a_statistic_may_have_a_random_distance():
    drawn = texjax.Statistic("fine", jnp.mean, lambda key, a, b: jax.random.uniform(key) + a - b)
    loss = texjax.texture_loss(LEAVES, (), backbone=OWN, extra_terms={"drawn": drawn})
    first, again, other = (loss(jax.random.key(seed), LEAVES) for seed in (0, 0, 1))
    assert first == again != other


@pytest.mark.parametrize("optimiser", [texjax.LBFGS(), optax.adam(0.03)])
def test_any_optimiser_matches_every_channel_of_six(optimiser):
    exemplar = np.dstack([LEAVES, 1 - STONES / 2])
    loss = texjax.texture_loss(exemplar, ["sliced_wasserstein"], backbone=OWN, layers=["fine"])
    result = texjax.optimise(KEY, np.dstack([NOISE, NOISE]), loss, steps=200, optimiser=optimiser)
    np.testing.assert_allclose(result.mean((0, 1)), exemplar.mean((0, 1)), atol=0.05)


def test_a_method_of_ones_own_measures_a_statistic_at_each_scale_and_shows_its_way():
    exemplar = example("leaves")[:96, :96]
    size = texjax.Statistic("pixels", lambda pixels: jnp.float32(len(pixels)))
    method = texjax.make_method(terms=["gram"], steps=6, extra_terms={"size": size})
    image, history = method.run(KEY, exemplar, (96, 96), backbone=OWN, snapshots=3)
    assert history["size"].tolist() == [0] * 18
    assert history["gram"][-1] < history["gram"][0] / 2
    assert history["images"].shape == (3, 96, 96, 3)
    np.testing.assert_array_equal(history["images"][-1], image)
    assert abs(history["images"][0] - image).mean() > 1e-3
    assert len(texjax.plot_snapshots(history).axes) == 3
    plain = texjax.make_method(terms=["tqc"], extra_terms={"all": texjax.Statistic("pixels")})
    assert pickle.loads(pickle.dumps(plain)) == plain


@pytest.mark.parametrize("name", ["gram", "deepcorr", "guided"])
def test_our_methods_take_a_backbone_and_a_statistic_of_ones_own(name):
    method = texjax.make_method(name, steps=2, scales=[1], extra_terms={"spread": SPREAD})
    (level,) = method.levels(example("leaves")[:64, :64], (64, 64), backbone=OWN)
    terms = jax.eval_shape(level.loss.with_terms, jnp.zeros((64, 64, 3)))[1]
    assert "spread" in terms
    assert len(terms) > 1


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"terms": ["grams"]}, "gram, correlation, correspondence"),
        ({"layers": ["middle"]}, "fine, coarse"),
        ({"loss_weights": {"tqc": 1}}, "gram"),
        ({"extra_terms": {"mine": jnp.mean}}, "Statistic"),
        ({"extra_terms": {"mine": texjax.Statistic("pixels")}}, r"\(24, 28, 3\).*\(32, 32, 3\)"),
        ({"mix": [0.5, 0.5]}, "1 exemplars"),
    ],
)
def test_a_mistake_is_refused_with_what_would_do(options, message):
    with pytest.raises(texjax.InputError, match=message):
        texjax.texture_loss(LEAVES, backbone=OWN, **options)(KEY, NOISE)


def test_correspondences_are_where_each_patch_was_cut_from():
    source = np.random.default_rng(2).normal(size=(25, 28, 4)).astype(np.float32)
    found = texjax.correspondences(source[6:, 3:19], source)
    np.testing.assert_array_equal(found, np.moveaxis(np.mgrid[6:19:3, 3:13:3], 0, -1))
    assert len(texjax.plot_field(found).axes) == 1

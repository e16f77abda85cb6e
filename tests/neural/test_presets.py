"""Facts that hold for every neural method and preset. A narrow network compiles quickly."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.tree_util import Partial

import texjax
from tests.networks.random_weights import random_backbone
from tests.pictures import example
from texjax.images.exemplar import Canvas, Exemplar
from texjax.inputs.methods import METHODS
from texjax.neural import gram
from texjax.neural.objective import Objective

KEY, SHAPE = jax.random.key(0), (48, 48)
LEAVES = example("leaves")[:144:3, :144:3]
NARROW = jax.device_put(random_backbone("vgg19", "conv4_4", widest=8))
PRESETS = [
    (name, preset) for name, kind in METHODS.items() if kind.neural for preset in kind.defaults
]


@pytest.mark.long
@pytest.mark.parametrize(
    ("name", "preset", "settings", "tile"),
    [
        # Under jit, a tile has a lattice and a mask even if they do nothing. These two read them.
        ("gram", "fast", {"layers": ["relu2_1"]}, True),
        ("guided", "paper", {"layers": ["relu2_1"], "scales": [1]}, True),
        ("gram", "paper", {"layers": ["relu2_1"]}, False),
        ("deepcorr", "fast", {"layers": ["relu2_1"]}, False),
        ("deepcorr", "paper", {}, False),
    ],
)
def test_jit_gives_the_eager_picture_and_history(name, preset, settings, tile, monkeypatch):
    """The fast guided preset is in `test_guided.py`, where its programs are compiled already."""
    monkeypatch.setattr(gram, "_WARM_UP_STEPS", 3)  # Many steps of L-BFGS magnify rounding.
    method = texjax.make_method(name, preset=preset, steps=4, **settings)

    def run(exemplar, backbone):
        return method.run(KEY, exemplar, SHAPE, backbone=backbone, tile=tile)

    (wanted, values), (found, traced) = run(LEAVES, NARROW), jax.jit(run)(LEAVES, NARROW)
    assert abs(found - wanted).mean() < 0.002 * wanted.std((0, 1)).min()
    for term in method.loss_weights:
        assert values[term][-1] != values[term][0]
        np.testing.assert_allclose(traced[term], values[term], rtol=0.002)


@pytest.mark.parametrize(("name", "preset"), PRESETS)
def test_with_64_bits_the_picture_and_the_history_are_float32(name, preset, x64):
    method = texjax.make_method(name, preset=preset, steps=2, scales=[1], layers=["relu2_1"])
    method = jax.tree.map(np.float64, method)  # as under vmap over a weight

    def run(method, exemplar, backbone):
        return method.run(KEY, exemplar, SHAPE, backbone=backbone)

    made = jax.eval_shape(run, method, np.float64(LEAVES), NARROW)
    assert {each.dtype for each in jax.tree.leaves(made)} == {np.dtype("float32")}


def matching(backbone, layer, **options):
    """Make a term as a user would, with the exemplar's own features for its target."""
    target = backbone(LEAVES, layer, **options)[layer]
    return texjax.Term(layer, 1.0, Partial(texjax.content_loss, target=target), **options)


@pytest.mark.parametrize(("name", "preset"), PRESETS)
def test_the_exemplar_scores_zero_against_itself_on_a_users_term(name, preset):
    terms = {
        "plain": matching(NARROW, "pool1"),
        "chosen": matching(NARROW, "pool1", pooling="average", padding="wrap"),
    }
    method = texjax.make_method(name, preset=preset, extra_terms=terms)
    problem = method.pose(NARROW, Exemplar(LEAVES), Canvas(SHAPE), {})
    # The method's own terms are stood in for, since it is the scale that sets their pooling.
    own = terms["plain"].replace(name="own")
    scale = method.solver().scales(problem)[-1]._replace(terms_in=lambda _: [own])
    _, values = problem.level(scale, *problem.windows(scale)).loss.with_terms(jnp.asarray(LEAVES))
    assert max(values["plain"], values["chosen"]) < 1e-10
    assert values["own"] > 0.01


def test_a_users_term_may_be_on_a_resnets_own_layer_beside_one_of_vggs():
    resnet = jax.device_put(random_backbone("resnet18", "stem", widest=8))
    terms = {"mine": matching(resnet, "stem"), "mapped": texjax.Term("relu1_1", 1.0, len)}
    terms = texjax.make_method("gram", extra_terms=terms).extra_terms
    _, values = Objective(resnet, list(terms.values())).with_terms(jnp.asarray(LEAVES))
    assert values["mine"] < 1e-10
    assert values["mapped"] == len(LEAVES)

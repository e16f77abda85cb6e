"""`make_method` and its settings. Most cases use the first layers alone, to stay quick."""

import pickle
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import texjax
from tests.pictures import example
from texjax import Term, make_method

KEY, SHAPE = jax.random.key(0), (48, 48)
LEAVES = example("leaves")[:144:3, :144:3]
QUICK = {"preset": "paper", "steps": 12, "layers": ["relu1_1"], "scales": [1]}
WHITE = Term("pixels", 30.0, lambda image: jnp.mean((image - 1) ** 2))


def test_run_gives_what_synthesize_does_and_each_terms_value_at_every_step(vgg):
    method = make_method("gram", **QUICK)
    image, history = method.run(KEY, LEAVES, SHAPE, backbone=vgg)
    same = texjax.synthesize(KEY, LEAVES, SHAPE, method=method, backbone=vgg)
    np.testing.assert_array_equal(image, same)
    assert {name: values.shape for name, values in history.items()} == {"gram": (12,)}
    (level,) = method.levels(LEAVES, SHAPE, backbone=vgg)
    assert (level.shape, level.steps) == (SHAPE, 12)
    assert history["gram"][-1].item() == pytest.approx(level.loss(image).item(), rel=0.2)
    assert history["gram"][-1] < 0.1 * history["gram"][0]


def test_levels_from_a_start_give_what_run_does(vgg):
    method = make_method("gram", **QUICK | {"optimiser": optax.adam(0.02)})
    start = jax.random.uniform(KEY, LEAVES.shape)
    levels = method.levels(LEAVES, SHAPE, backbone=vgg)
    by_hand = texjax.optimise(KEY, start, levels, optimiser=method.optimiser)
    image, _ = method.run(KEY, LEAVES, SHAPE, backbone=vgg, start=start)
    np.testing.assert_allclose(image, by_hand, atol=1e-6)
    assert 0.05 < abs(image - start).max() < 12 * 0.03


def test_vmap_over_a_weight_of_ones_own_term_runs_an_ablation(vgg):
    methods = [
        make_method("gram", extra_terms={"white": WHITE}, loss_weights={"white": weight}, **QUICK)
        for weight in (0, 1)
    ]
    both = jax.tree.map(lambda *leaves: jnp.stack(leaves), *methods)
    run = jax.jit(jax.vmap(lambda m, vgg: m.run(KEY, LEAVES, SHAPE, backbone=vgg), (0, None)))
    images, history = run(both, vgg)
    assert images[1].mean() > images[0].mean() + 0.2
    assert history["white"][0, -1] > 2 * history["white"][1, -1]
    plain, _ = make_method("gram", **QUICK).run(KEY, LEAVES, SHAPE, backbone=vgg)
    assert abs(images[0] - plain).mean() < 0.002


@pytest.mark.parametrize(
    ("name", "preset", "terms", "shapes"),
    [
        ("gram", "fast", "gram grain colour", [48, 96, 192]),
        ("deepcorr", "fast", "gram correlation diversity smoothness grain colour", [96, 192]),
        ("deepcorr", "paper", "gram correlation diversity smoothness", [192]),
        ("guided", "paper", "correspondence", [48, 48, 96, 96, 144, 144, 192, 192]),
    ],
)
def test_a_preset_has_its_terms_and_its_levels(name, preset, terms, shapes, vgg):
    method, found = make_method(name, preset=preset), []

    def describe(exemplar, vgg):
        found.extend(method.levels(exemplar, (192, 192), backbone=vgg))

    jax.eval_shape(describe, example("leaves")[:192, :192], vgg)
    assert [level.shape[0] for level in found] == shapes
    assert list(method.loss_weights) == terms.split()
    assert {term.name for level in found for term in level.loss.terms} == set(terms.split())


@pytest.mark.parametrize(("name", "settings"), [("patch", {}), ("guided", {"stride": 2, **QUICK})])
def test_a_method_is_a_frozen_value_that_survives_a_pytree_and_a_pickle(name, settings):
    method = make_method(name, **settings)
    assert isinstance(method, texjax.Method)
    assert (method.name, method.stride) == (name, settings.get("stride"))
    assert jax.tree.map(lambda leaf: leaf, method) == method == pickle.loads(pickle.dumps(method))
    with pytest.raises(AttributeError):
        method.preset = "best"


def test_checking_a_method_needs_no_jax_and_patch_synthesis_no_flax():
    program = """
import sys, numpy, texjax, texjax.inputs.methods
texjax.inputs.methods.as_method("guided", "paper", 5)
assert "jax" not in sys.modules
import jax, texjax.patch.fast
texjax.patch.fast.synthesize_best = lambda *_: sys.exit(bool({"flax", "optax"} & {*sys.modules}))
texjax.synthesize(jax.random.key(0), numpy.zeros((16, 16, 3)), method=texjax.make_method("patch"))
sys.exit("the method was not reached")
"""
    subprocess.run([sys.executable, "-c", program], check=True)


def test_guideds_settings_reach_its_loss(vgg):
    settings = {"occurrence": 0.2, "bandwidth": 0.3, "stride": 2}
    method = make_method("guided", patch_size=5, **QUICK, **settings)
    (level,), image = method.levels(LEAVES, SHAPE, backbone=vgg), jnp.asarray(LEAVES[::-1])
    ours, theirs = (vgg(x, ["relu1_1"], padding="reflect")["relu1_1"] for x in (image, LEAVES))
    wanted = texjax.guided_correspondence_loss(ours, theirs, size=5, **settings)
    assert level.loss(image).item() == pytest.approx(wanted.item(), rel=1e-4)


@pytest.mark.parametrize(
    ("name", "settings", "message"),
    [
        ("quilt", {}, "patch, gram"),
        ("gram", {"stepz": 3}, "no setting 'stepz'. It has preset, steps, layers"),
        ("gram", {"occurrence": 0.1}, "no setting 'occurrence'"),
        ("patch", {"steps": 3}, "no setting 'steps'"),
        ("gram", {"loss_weights": {"correlation": 0}}, "no term 'correlation'. Choose from gram"),
        ("gram", {"loss_weights": {"gram": [1, 2]}}, "one number"),
        ("gram", {"loss_weights": {"gram": np.nan}}, "one number"),
        ("gram", {"loss_weights": [1.0]}, "dict by name"),
        ("gram", {"layers": ["relu9_1"]}, "no layer 'relu9_1'. Choose from conv1_1"),
        ("gram", {"layers": []}, "must be names"),
        ("gram", {"extra_terms": {"mine": WHITE.replace(layer="fc")}}, "Choose from pixels"),
        ("gram", {"extra_terms": {"mine": WHITE.replace(pooling="mean")}}, "max, average"),
        ("gram", {"extra_terms": {"mine": WHITE.replace(padding="edge")}}, "zeros, reflect"),
        ("gram", {"extra_terms": {"mine": jnp.mean}}, "texjax.Term"),
        ("gram", {"extra_terms": {"gram": WHITE}}, "another name"),
        ("gram", {"scales": (1, 0.5)}, "rise to 1"),
        ("gram", {"scales": (64, 128)}, "rise to 1"),
        ("gram", {"steps": 0}, "1 or more"),
        ("gram", {"dtype": jnp.int8}, "bfloat16"),
        ("gram", {"optimiser": "adam"}, "optax"),
        ("guided", {"bandwidth": 0}, "above 0"),
        ("guided", {"patch_size": 2.5}, "whole number"),
    ],
)
def test_a_wrong_setting_is_refused_with_those_that_exist(name, settings, message):
    with pytest.raises(texjax.InputError, match=message):
        make_method(name, **settings)


def test_a_mistake_in_using_a_method_is_refused(vgg):
    patch, unreduced = make_method("patch"), {"mine": Term("pixels", 1.0, jnp.abs)}
    gram = make_method("gram", extra_terms=unreduced, **QUICK)
    for message, call in {
        "no levels": lambda: patch.levels(LEAVES, SHAPE),
        "no start": lambda: patch.run(KEY, LEAVES, SHAPE, start=LEAVES),
        "best preset": lambda: texjax.synthesize(KEY, LEAVES, method=patch, preset="paper"),
        "mine gives shape": lambda: gram.run(KEY, LEAVES, SHAPE, backbone=vgg),
    }.items():
        with pytest.raises(texjax.InputError, match=message):
            call()

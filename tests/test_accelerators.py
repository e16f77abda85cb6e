"""Every statistic and step lowers for CUDA and TPU. None can be run on them here."""

import re
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import texjax
from tests.losses.test_contract import LOSSES, PALETTE, A, B
from tests.pictures import example
from texjax.ops.convolution import convolve
from texjax.ops.filters import correlate
from texjax.runtime.stepwise import Stepwise

pytestmark = pytest.mark.usefixtures("all_kernels")

KEY, LEAVES = jax.random.key(0), example("leaves")
FAULTS = {
    "a call back to the host": r"callback|infeed|outfeed|stablehlo\.(send|recv)",
    "float64": r"[<x]f64>",
    "a path for CPUs": r"lapack_|ops/winograd\.py|_by_product",
}


# Asked to repeat exactly, a GPU takes these an index at a time, or sorts the indices first.
SCATTER = "a scatter whose order matters"
_SCATTERS = (
    r'stablehlo\.scatter"[^\n]*unique_indices = false[^\n]*\n[^\n]*tensor<(\w+)>[^\n]*\n([^\n]*)'
)


def faults(function, *arguments, platforms=("cuda", "tpu"), scatters=False):
    """What is wrong with the lowered code, whose debug information names its source."""
    traced = jax.jit(function).trace(*arguments)
    texts = [
        traced.lower(lowering_platforms=(each,)).as_text(debug_info=True) for each in platforms
    ]
    found = [fault for fault, pattern in FAULTS.items() if re.search(pattern, "".join(texts))]
    sums = (kind[0] == "i" and "add" in body for kind, body in re.findall(_SCATTERS, texts[0]))
    if not scatters and ("select_and_scatter" in texts[0] or not all(sums)):
        found.append(SCATTER)
    return found + ["a loop with no bound"] * any(map(is_open, loops(traced.jaxpr)))


def loops(jaxpr):
    """The `while` loops that a GPU runs. A `fori_loop` of a fixed length is a `scan`."""
    for equation in jaxpr.eqns:
        inner = equation.params
        if platforms := inner.get("branches_platforms"):
            inner = inner["branches"][platforms.index(None)]
        yield from [equation] * (equation.primitive.name == "while")
        for value in jax.tree.leaves(inner):
            yield from loops(value) if hasattr(value, "eqns") else ()


def is_open(loop):
    return not re.search(r"= lt \w+ \d+:i32", str(loop.params["cond_jaxpr"]))


@pytest.fixture(scope="module", autouse=True)
def _fresh_traces():
    """JAX keeps the traces of its own functions, and they name the source of their first caller."""
    jax.clear_caches()


def test_each_fault_is_noticed(request):
    request.addfinalizer(jax.clear_caches)
    image, kernel = np.ones((32, 32, 64), np.float32), np.ones((3, 3, 64, 64), np.float32)
    for call in (convolve, image, kernel, image[0, 0]), (correlate, image[None], kernel):
        assert faults(*call, platforms=["cpu"]) == ["a path for CPUs"]
        assert faults(*call) == []
    with jax.enable_x64():
        assert faults(jnp.sin, np.float64(1)) == ["float64"]
    assert faults(lambda x: jax.pure_callback(np.sin, x, x), image, platforms=["cpu"]) == [
        "a call back to the host"
    ]
    places, rows = np.arange(3), image[0, 0]
    assert faults(lambda x, at: x.at[at].add(1), jnp.asarray(rows), places) == [SCATTER]
    assert faults(lambda x, at: x.at[at].set(1), places, places) == [SCATTER]
    assert faults(lambda x, at: x.at[at].add(1), places, places) == []
    assert faults(lambda n: jax.lax.fori_loop(0, n, jnp.add, 0), 3) == ["a loop with no bound"]


@pytest.mark.parametrize("name", LOSSES)
def test_a_loss_and_its_gradient(name):
    """The gradient of reading at places that depend on the values can only be a scatter."""
    scatters = name in ("tqc", "nearest_patch", "sliced_wasserstein")
    assert faults(jax.value_and_grad(LOSSES[name], (0, 1)), A, B, scatters=scatters) == []


def test_the_other_statistics():
    def statistics(image):
        return (
            texjax.gram_matrix(image),
            texjax.deep_correlation_matrix(image),
            texjax.fit_palette(KEY, image, 3),
            texjax.cooccurrence_matrix(image, PALETTE),
            texjax.cooccurrence_tensor(image, PALETTE),
            texjax.tqc_matrix(jnp.stack([image, 1 - image])),
            texjax.estimate_progression(image),
            texjax.estimate_orientation(image),
        )

    assert faults(statistics, LEAVES[:32, :32]) == []


@pytest.mark.long
def test_every_stage_of_patch_synthesis():
    """The best preset has the fast one's stages, and a tile, a map and labels add the rest."""
    large = np.tile(LEAVES, (2, 2, 1))  # so that it is laid out at a smaller scale
    halves = np.float32(np.indices((576, 576, 1))[1] > 288)

    def make(key):
        material, labels = texjax.Material(large, {"height": large[..., :1]}), (halves, halves)
        return texjax.synthesize(key, material, (666, 700), preset="best", tile=True, labels=labels)

    assert faults(make, KEY) == []


@pytest.mark.parametrize("preset", ["fast", "paper"])
@pytest.mark.parametrize("name", ["gram", "deepcorr", "guided"])
def test_a_neural_method(name, preset, vgg):
    """One scale has all of a method's kernels."""
    method = texjax.make_method(name, preset=preset, steps=1, scales=[1], layers=["relu2_1"])

    def make(key, exemplar, backbone):
        return texjax.synthesize(key, exemplar, (48, 48), method=method, backbone=backbone)

    assert faults(make, KEY, LEAVES[:48, :48], vgg) == []


def test_the_papers_patch_synthesis():
    make = partial(texjax.synthesize, shape=(48, 48), preset="paper")
    assert faults(make, KEY, LEAVES[:48, :48]) == []


@pytest.mark.long
def test_an_edit(resnet18):
    def edit(key, image, network):
        return texjax.edit(key, image, steps=1, preset="paper", backbone=network)

    assert faults(edit, KEY, LEAVES[:64, :64], resnet18) == []


@pytest.mark.long
@pytest.mark.parametrize("preset", ["fast", "small"])
@pytest.mark.parametrize("name", texjax.examples.GENERATORS)
def test_a_training_step_and_a_sample(name, preset, vgg):
    """The paper preset is the small one's networks and losses, at other sizes."""
    model, exemplar, constants = texjax.make_model(name, preset=preset), LEAVES[:256, :256], None
    if preset == "fast":  # whose precomputation comes before the steps, and isn't traced
        shipped = texjax.load_generator(name)
        exemplar, constants = shipped.exemplar, shipped.weights.constants

    def init(exemplar, backbone):
        return model.init(KEY, exemplar, backbone=backbone, constants=constants)

    state = jax.eval_shape(init, exemplar, vgg)

    def both(key, state):
        return model.step(key, state), model.sample(key, state.weights, (64, 64))

    assert faults(both, KEY, state) == []


def test_a_loop_waits_only_for_a_step_that_has_another_queued_behind_it(monkeypatch):
    queued, waits = [], []

    def call(self, function, first, *_, count, **__):
        queued.append(first)
        return [jnp.int32(len(queued))], jnp.zeros(count)

    def wait(leaves):
        waits.append(len(queued) - int(*leaves))

    monkeypatch.setattr(Stepwise, "call", call)
    monkeypatch.setattr(jax, "block_until_ready", wait)
    Stepwise(progress=max).loop(None, jnp.int32(0), 97)  # a prime, so each run is one step
    assert waits == [1] * 96 + [0]

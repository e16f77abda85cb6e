"""Every statistic and step lowers for CUDA and TPU. None can be run on them here."""

import re
from functools import partial
from pathlib import Path

import jax
import jax.export
import jax.numpy as jnp
import numpy as np
import pytest

import texjax
from tests.losses.test_contract import LOSSES, PALETTE, A, B
from tests.marks import outside_ci
from tests.pictures import example
from tests.training.tiny import MODEL
from texjax.neural import loop as image_loop
from texjax.ops import staging
from texjax.ops.convolution import convolve
from texjax.ops.unpadded import correlate
from texjax.training import loop
from texjax.training.model import State

KEY, LEAVES = jax.random.key(0), example("leaves")
FAULTS = {
    "a call back to the host": r"callback|infeed|outfeed|stablehlo\.(send|recv)",
    "float64": r"[<x]f64>",
    "a path for CPUs": r"lapack_|ops/winograd\.py|_by_product",
}


def faults(function, *arguments, platforms=("cuda", "tpu")):
    """What is wrong with the lowered code, whose debug information names its source."""
    text = jax.export.export(jax.jit(function), platforms=platforms)(*arguments).mlir_module()
    return [fault for fault, pattern in FAULTS.items() if re.search(pattern, text)]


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
    with pytest.raises(NotImplementedError, match="host_callbacks"):
        faults(lambda x: jax.pure_callback(np.sin, x, x), image, platforms=["cpu"])


@pytest.mark.parametrize("name", LOSSES)
def test_a_loss_and_its_gradient(name):
    assert faults(jax.value_and_grad(LOSSES[name], (0, 1)), A, B) == []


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


def test_every_stage_of_patch_synthesis():
    """Stages are lowered in place of being run, as guides and holes can't be traced."""
    found, programs = {}, {}

    def lower(name, function, arrays):
        name += str([array.shape for array in arrays])
        if name not in programs:
            found.setdefault(re.split(r"[{]", name)[0], []).extend(faults(function, *arrays))
            programs[name] = jax.eval_shape(function, *arrays)
        value = "describe_channels" not in name  # or the map would pass for a mask
        return [jnp.asarray(np.full(x.shape, value, x.dtype)) for x in programs[name]]

    large = np.tile(LEAVES, (2, 2, 1))  # so that it is laid out at a smaller scale
    halves = np.float32(np.indices((576, 576, 1))[1] > 288)
    with staging.using(lower):
        material = texjax.Material(large, {"height": large[..., :1]})
        texjax.synthesize(
            KEY, material, (666, 700), preset="best", tile=True, labels=(halves, halves)
        )
    sources = Path(texjax.__file__).parent.rglob("*.py")
    stages = [n for p in sources for n in re.findall(r"@stage\ndef (\w+)", p.read_text("utf-8"))]
    assert sorted(name.rpartition(".")[2] for name in found) == sorted(stages)
    assert not any(found.values())


@pytest.mark.parametrize(
    ("method", "preset"),
    [
        ("patch", "paper"),
        ("deepcorr", "fast"),
        ("guided", "paper"),
        *outside_ci(("gram", "fast"), ("gram", "paper"), ("deepcorr", "paper"), ("guided", "fast")),
    ],
)
def test_a_whole_synthesis(method, preset, vgg):
    """That it can be traced shows too that its loop never waits for a value."""
    neural = {"steps": 1, "backbone": vgg} if method != "patch" else {}

    def make(key, exemplar, backbone):
        options = neural | {"backbone": backbone, "method": method, "preset": preset}
        return texjax.synthesize(key, exemplar, (48, 48), **options)

    assert faults(make, KEY, LEAVES[:48, :48], neural.get("backbone")) == []


def test_an_edit(resnet18):
    def edit(key, image, network):
        return texjax.edit(key, image, steps=1, preset="paper", backbone=network)

    assert faults(edit, KEY, LEAVES[:64, :64], resnet18) == []


@pytest.mark.parametrize("preset", ["small", *outside_ci("fast", "paper")])
@pytest.mark.parametrize("name", texjax.examples.GENERATORS)
def test_a_training_step_and_a_sample(name, preset, vgg):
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


@pytest.mark.parametrize("kind", ["training", "optimising"])
def test_a_loop_waits_only_for_a_step_that_has_others_queued_behind_it(kind, monkeypatch):
    queued, waits = [], []

    def step(*arguments, **_):
        queued.append(loss := jnp.float32(len(queued)))
        if kind == "training":
            return arguments[-1], {"loss": loss}
        return (KEY, A, None), loss.reshape(1, 1)

    def wait(tree):
        waits.extend(len(queued) - 1 - x.item() for x in jax.tree.leaves(tree) if x.size == 1)

    monkeypatch.setattr(jax, "block_until_ready", wait)
    monkeypatch.setattr(*((loop, "_step") if kind == "training" else (image_loop, "_steps")), step)
    if kind == "training":
        mesh, state = jax.make_mesh((1,), ("batch",)), State(*[{}] * len(State._fields))
        loop._advance(MODEL, mesh, KEY, state, 9, lambda: False)
    else:
        texjax.optimise(KEY, A, jnp.sum, steps=9, progress=partial(max))
    assert len(waits) > 5
    assert min(waits) >= 1

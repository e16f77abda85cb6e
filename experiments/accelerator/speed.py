"""Time each program on the device, and the steps beside PyTorch's on the same one.

A time is the best of several rounds after a warm-up, with the two sides taking turns. Cases compile
side by side, and each is timed when no other is at work.
"""

import time
from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp

import texjax
from experiments.accelerator.cases import PASSED, Case, Outcome, Setting
from experiments.benchmarks import steps
from experiments.benchmarks.timing import Peer, race
from texjax.arrays import Tree

_ROUNDS = 5
_BATCHES = 1, 4, 32, 128
_STEPS = 20  # in a round, so that waiting for the device counts for little


def timed(
    setting: Setting,
    function: Callable,
    *arguments: Tree,
    pictures: int = 0,
    calls: int = 1,
    peer: Callable[[], Peer | None] = lambda: None,
) -> Outcome:
    """Compile and time a function. A round has so many `calls` of it, and of the peer."""
    with setting.turn(alone=False):
        arguments, start = jax.device_put(arguments), time.perf_counter()
        program = jax.jit(function).lower(*arguments).compile()
        compiling, other = time.perf_counter() - start, peer()
    with setting.turn(alone=True):
        jax.block_until_ready(program(*arguments))
        row = race("", lambda: _queued(program, arguments, calls), other, setting.side(_ROUNDS, 1))
    figures: dict[str, float | str] = {"ms": 1e3 * row.ours / calls, "compiling, s": compiling}
    figures["temporary MB"] = program.memory_analysis().temp_size_in_bytes / 1e6
    if used := jax.devices()[0].memory_stats():
        figures["peak MB"] = used["peak_bytes_in_use"] / 1e6
    if pictures:
        figures["pictures a second"] = pictures / row.ours
    if row.theirs:
        figures["PyTorch, ms"] = 1e3 * row.theirs[1] / calls
        figures["times as fast"] = row.theirs[1] / row.ours
    return Outcome(PASSED, figures)


def _queued(program: Callable, arguments: Tree, calls: int) -> None:
    for _ in range(calls):
        result = program(*arguments)
    jax.block_until_ready(result)


def pictures(name: str, preset: str, count: int, side: int, setting: Setting) -> Outcome:
    """Make a batch from as many exemplars. One picture is made without `vmap`."""
    side, neural = setting.side(side, 64), name != "patch"
    exemplar = setting.exemplar(setting.side(256, 48))
    options = {"steps": 2, "scales": [1], "layers": ["relu2_1"]} if neural and setting.tiny else {}
    method, key = texjax.make_method(name, preset=preset, **options), jax.random.key(0)
    network = steps.random_vgg() if neural else None

    def make(key: jax.Array, exemplar: jax.Array, network: Tree) -> jax.Array:
        return texjax.synthesize(key, exemplar, (side, side), method=method, backbone=network)

    if count == 1:
        return timed(setting, make, key, exemplar, network, pictures=1)
    batch = jax.random.split(key, count), jnp.stack([exemplar] * count)
    return timed(setting, jax.vmap(make, (0, 0, None)), *batch, network, pictures=count)


def step(name: str, setting: Setting, *, half: bool = False, compiled: bool = False) -> Outcome:
    """Take a loss and its gradient through VGG-19. PyTorch's must have the same gradient."""
    side, calls, vgg = setting.side(512, 64), setting.side(_STEPS, 1), steps.random_vgg()
    exemplar, image = setting.exemplar(setting.side(256, 96)), steps.noise(side, side)
    with setting.turn(alone=False):
        if name == "gram":
            loss, targets = texjax.gram_loss, jax.jit(steps.gram_targets)(vgg, exemplar)
        else:
            features = jax.jit(lambda vgg, image: vgg(image, steps.GRAM_LAYERS[1:]))
            loss, targets = texjax.guided_correspondence_loss, features(vgg, exemplar)
    ours, arguments = steps.step_of(loss), (image, vgg, targets)
    if half:
        arguments = image, vgg.replace(dtype=jnp.bfloat16), targets

    def peer() -> Peer | None:
        other = steps.torch_step(name, *arguments, calls=calls, compiled=compiled)
        if other:
            steps.check_alike(ours(*arguments)[1], other.run().cpu().numpy(), rough=half)
        return other

    return timed(setting, ours, *arguments, calls=calls, peer=peer)


def tqc(setting: Setting) -> Outcome:
    exemplar = setting.exemplar(setting.side(256, 32))
    return timed(setting, texjax.tqc, exemplar, exemplar[::-1], calls=setting.side(_STEPS, 1))


def training(setting: Setting) -> Outcome:
    """Take steps of `expand`'s fast preset, which has a twin in PyTorch."""
    with setting.turn(alone=False):
        model, key, state, other = steps.trainers(setting.exemplar(setting.side(256, 96)))

    def several(state: Tree) -> Tree:
        return jax.lax.scan(lambda x, _: model.step(key, x), state, length=steps.TRAINING_STEPS)[0]

    return timed(setting, several, state, peer=lambda: other)


def cases() -> list[Case]:
    patch, gram = partial(pictures, "patch", "fast"), partial(pictures, "gram", "fast")
    return [
        *(Case(f"patch, 512², a batch of {n}", partial(patch, n, 512)) for n in _BATCHES),
        Case("patch, best, 512²", partial(pictures, "patch", "best", 1, 512)),
        Case("patch, 4096²", partial(patch, 1, 4096)),
        *(Case(f"gram, 512², a batch of {n}", partial(gram, n, 512)) for n in _BATCHES[:2]),
        Case("Gram step, 512²", partial(step, "gram")),
        Case("Guided step, 512²", partial(step, "guided")),
        Case("tqc, two 256² pictures", tqc),
        Case("Gram step in bfloat16", partial(step, "gram", half=True)),
        Case(f"{steps.TRAINING_STEPS} training steps", training),
        Case("Gram step, against torch.compile", partial(step, "gram", compiled=True)),
        Case("Guided step, against torch.compile", partial(step, "guided", compiled=True)),
    ]

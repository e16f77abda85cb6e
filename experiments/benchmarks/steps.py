"""A loss and its gradient through VGG-19, and a training step, against PyTorch if it is there."""

from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np

import texjax
from experiments.benchmarks.limit import has_peer, with_costs
from experiments.benchmarks.timing import Peer, Row, race_warm
from texjax.networks.backbone import NETWORKS

GRAM_LAYERS = ("relu1_1", "relu2_1", "relu3_1", "relu4_1")
TRAINING_STEPS = 16  # in a round: twice the period of the penalty


def random_vgg() -> texjax.Backbone:
    """Time doesn't depend on the weights' values, so the benchmark needs no download."""
    random = np.random.default_rng(0)
    params = {"input": {"mean": np.full(3, 0.5), "deviation": np.full(3, 0.25)}}
    for name, shape in NETWORKS["vgg19"].kernel_shapes.items():
        kernel = random.normal(scale=np.sqrt(2 / np.prod(shape[:3])), size=shape)
        params[name] = {"kernel": kernel, "bias": np.zeros(shape[3])}
    return texjax.Backbone("vgg19", jax.device_put(jax.tree.map(np.float32, params)))


def step_of(loss: Callable, pooling: str = "max", padding: str = "zeros") -> Any:
    def total(image: jax.Array, vgg: texjax.Backbone, targets: dict[str, Any]) -> jax.Array:
        features = vgg(image, tuple(targets), pooling=pooling, padding=padding)
        return sum(loss(found, targets[name]) for name, found in features.items())

    return jax.jit(jax.value_and_grad(total))


def noise(*shape: int) -> jax.Array:
    return jax.device_put(np.random.default_rng(0).random((*shape, 3), np.float32))


def gram_targets(vgg: texjax.Backbone, exemplar: np.ndarray) -> dict[str, jax.Array]:
    return jax.tree.map(texjax.gram_matrix, vgg(exemplar, GRAM_LAYERS))


def gram(exemplar: np.ndarray, rounds: int) -> Iterator[Row]:
    targets = gram_targets(vgg := random_vgg(), exemplar)
    for side in 256, 512:
        yield _race("Gram", texjax.gram_loss, (noise(side, side), vgg, targets), 2 * rounds)


def loss(exemplar: np.ndarray, rounds: int) -> Iterator[Row]:
    """Race `texture_loss` against the same loss written by hand."""
    vgg, image, key = random_vgg(), noise(256, 256), jax.random.key(0)
    options = {"pooling": "average", "padding": "reflect"}
    targets = jax.tree.map(texjax.gram_matrix, vgg(exemplar, GRAM_LAYERS, **options))
    by_hand = step_of(lambda *pair: texjax.gram_loss(*pair) / 16, **options)
    made = texjax.texture_loss(exemplar, backbone=vgg)
    step = jax.jit(jax.value_and_grad(lambda image, made: made(key, image)))
    peer = Peer("by hand", lambda: jax.block_until_ready(by_hand(image, vgg, targets)))
    work = f"`texture_loss` step, {len(image)}²"
    yield race_warm(work, lambda: jax.block_until_ready(step(image, made)), peer, 6 * rounds)
    check_alike(step(image, made)[1], peer.run()[1])


def guided(exemplar: np.ndarray, rounds: int) -> Iterator[Row]:
    small = jax.image.resize(exemplar, (256, 256, exemplar.shape[-1]), "linear")
    sources = (vgg := random_vgg())(small, GRAM_LAYERS[1:])
    yield _race(
        "Guided", texjax.guided_correspondence_loss, (noise(512, 512), vgg, sources), rounds
    )


def trainers(exemplar: np.ndarray) -> tuple[texjax.Model, jax.Array, Any, Peer | None]:
    """Start `expand`, to whose step the other models add one loss, and its twin in PyTorch."""
    model, key = texjax.make_model("expand", rehearsals=4), jax.random.key(0)
    state = model.init(key, exemplar)
    if not has_peer():
        return model, key, state, None
    from experiments.benchmarks.torch_training import Twin

    twin = Twin(state, jax.jit(lambda s: model.examples(key, s)[0])(state))
    gradients = jax.jit(model.gradients)(key, state)[0]
    for part, expected in twin.first_gradients().items():
        check_alike(gradients[part][min(gradients[part])]["kernel"], expected)
    return model, key, state, Peer("PyTorch", lambda: twin.run(TRAINING_STEPS))


def training(exemplar: np.ndarray, rounds: int) -> Iterator[Row]:
    model, key, state, peer = trainers(exemplar)
    step = jax.jit(model.step, donate_argnums=1)

    def ours() -> None:
        nonlocal state
        for _ in range(TRAINING_STEPS):
            state, _ = step(key, state)
        jax.block_until_ready(state)

    row = race_warm(f"{TRAINING_STEPS} training steps", ours, peer, 2 * rounds)
    yield with_costs(row, step, key, state, calls=TRAINING_STEPS)


def torch_step(
    loss: str, image: jax.Array, vgg: texjax.Backbone, targets: Any, **options: Any
) -> Peer | None:
    if not has_peer():
        return None
    from experiments.benchmarks import torch_steps

    losses = jax.tree.map(getattr(torch_steps, loss), targets)
    return Peer("PyTorch", torch_steps.step(vgg, losses, image, **options))


def _race(name: str, loss: Callable, arguments: tuple, rounds: int) -> Row:
    image, step, peer = arguments[0], step_of(loss), torch_step(name.lower(), *arguments)
    work = f"{name} step, {len(image)}²"
    row = race_warm(work, lambda: jax.block_until_ready(step(*arguments)), peer, rounds)
    if peer:
        check_alike(step(*arguments)[1], peer.run().cpu().numpy())
    return with_costs(row, step, *arguments)


def check_alike(found: Any, expected: np.ndarray, *, rough: bool = False) -> None:
    """An accelerator's products are less precise by default, and bfloat16's are `rough`."""
    allowed = 0.5 if rough else 0.02 if jax.default_backend() == "cpu" else 0.3
    if np.linalg.norm(found - expected) > allowed * np.linalg.norm(expected):
        raise RuntimeError("the two sides don't compute the same gradient")

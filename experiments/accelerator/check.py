"""Check that the device computes what the CPU does, and that every method and model runs on it.

A figure is a relative error, ‖found − expected‖ / ‖expected‖, unless it is named otherwise. Without
an accelerator, the CPU runs a GPU's kernels in its place.
"""

from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np

import texjax
from experiments.accelerator.cases import Case, Outcome, Setting, judged, narrowed
from tests.accelerator import accelerator_paths
from tests.networks.random_weights import random_backbone
from texjax.arrays import Tree
from texjax.inputs.methods import METHODS
from texjax.ops import cuts, filters, fourier, grids, lbfgs, nearest, patch_products, pyramid

REPEATABLE = "--xla_gpu_deterministic_ops=true --xla_gpu_autotune_level=0"

# A GPU's products keep 10 bits by default, and bfloat16 has 7. Either also tips a few ReLUs and
# nearest neighbours the other way, which shows in a gradient far more than in a value.
_EXACT, _VALUE, _GRADIENT, _BFLOAT16 = 1e-5, 0.01, 0.15, 3


def error(found: Tree, expected: Tree) -> float:
    ours, theirs = (
        np.concatenate([np.float64(leaf).ravel() for leaf in jax.tree.leaves(tree)])
        for tree in (found, expected)
    )
    return float(np.linalg.norm(ours - theirs) / (np.linalg.norm(theirs) + 1e-30))


def on_device() -> AbstractContextManager:
    return accelerator_paths("cuda") if jax.default_backend() == "cpu" else nullcontext()


def on_cpu(function: Callable, *arrays: Tree) -> Tree:
    with jax.default_device(cpu := jax.devices("cpu")[0]):
        return jax.jit(function)(*jax.device_put(arrays, cpu))


def _places(image: jax.Array) -> jax.Array:
    """Make places from an image's values, some of which lie past its edges."""
    return jnp.int32(image[::4, ::4, :2] * 128) - 16


def _quasi_newton(a: jax.Array, b: jax.Array) -> jax.Array:
    history = lbfgs.empty(a, 3)
    for number in range(5):
        point = jnp.roll(a, number, 0)
        uphill, _, history = lbfgs.update(
            history, point, (1 + b) * point, learn=jnp.array(number > 0)
        )
    return uphill


def _losses() -> dict[str, Callable]:
    palette = texjax.Palette(np.float32([[0.3] * 3, [0.7] * 3]), np.full((2, 3), 0.3, np.float32))
    given = {
        "cooccurrence": partial(texjax.cooccurrence_loss, palette=palette),
        "sliced_wasserstein": lambda a, b: texjax.sliced_wasserstein_loss(jax.random.key(0), a, b),
        "smoothness": lambda a, _: texjax.smoothness_loss(a),
    }
    names = [name.removesuffix("_loss") for name in texjax.__all__ if name.endswith("_loss")]
    return {name: given.get(name) or getattr(texjax, f"{name}_loss") for name in names}


# Each takes two images. The first kind keep float32's precision on any device.
_EXACT_KERNELS: dict[str, Callable] = {
    "patches": lambda a, b: grids.read_patches(a, _places(b), 8),
    "pixels": lambda a, b: grids.read_packed(a, _places(b)),
    "lattices": lambda a, b: grids.read_lattices([a], _places(b)[0], 3 * jnp.arange(5))[0],
    "writing": lambda a, b: grids.write_patches(a, jnp.int32([[1, 2], [-1, 9]]), b[:2, :9, None]),
    "seams": lambda a, b: cuts.seam_cost(a[:26, :10]) + cuts.cheapest_seam(b[:26, :10]).sum(0),
    "pooling": lambda a, b: pyramid.pool(a, "max") + pyramid.pool(b, "average"),
    "blurring": lambda a, b: pyramid.blur(a, 2.0, radius=6),
    "autocorrelation": lambda a, b: fourier.autocorrelation(a),
    "products": lambda a, b: nearest.precise_products(*jax.lax.stop_gradient((a[0], b[0]))),
    "nearest": lambda a, b: jnp.float32(
        nearest.nearest_in(*jax.lax.stop_gradient((grids.read_patches(b, _places(a)[0], 8), a)))
    ),
}
_KERNELS: dict[str, Callable] = {
    "patch products": partial(patch_products.patch_products, size=7, stride=3),
    "interpolation": lambda a, b: grids.sample(a, 90 * b[..., :2]),
    "correlation": lambda a, b: filters.correlate(a[None], b[:3, :48].reshape(3, 3, 3, -1)),
    "L-BFGS": _quasi_newton,
}


def _pair(setting: Setting) -> tuple[np.ndarray, np.ndarray]:
    """Cut two parts out of the exemplar, with a little noise, so that no two patches tie."""
    side = setting.side(96, 48)
    whole = setting.exemplar(2 * side)
    whole = 0.98 * whole + 0.02 * np.random.default_rng(0).random(whole.shape, np.float32)
    return whole[:side, :side], whole[side:, side:]


def against_the_cpu(function: Callable, limit: float, setting: Setting) -> Outcome:
    """Compare a function of two images and its gradient, from float32 and from bfloat16."""

    def with_gradient(a: jax.Array, b: jax.Array) -> tuple[jax.Array, jax.Array]:
        value, back = jax.vjp(lambda a: function(jnp.float32(a), jnp.float32(b)), a)
        return value, *back(1 + jnp.cos(jnp.arange(value.size, dtype="f")).reshape(value.shape))

    def both(*pairs: Tree) -> list[jax.Array]:
        return [each for pair in pairs for each in with_gradient(*pair)]

    # They are rounded here, as XLA may leave out a rounding within a program.
    pairs = _pair(setting), [each.astype(jnp.bfloat16) for each in _pair(setting)]
    expected = on_cpu(both, *pairs)
    with on_device():
        found = jax.jit(both)(*pairs)
    return _compared(found, expected, limit, 1)


def backbone(name: str, setting: Setting) -> Outcome:
    """Compare a network's features, and the Gram loss's gradient, with bfloat16 activations too."""
    network = setting.backbone() if name == "vgg19" else random_backbone(name, "layer4_2_conv2")
    layers = network.stages[: setting.side(4, 2)]

    def with_gradient(network: texjax.Backbone, a: jax.Array, b: jax.Array) -> tuple[Tree, Tree]:
        def loss(image: jax.Array) -> tuple[jax.Array, Tree]:
            ours, theirs = network(image, layers), network(b, layers)
            return sum(texjax.gram_loss(ours[layer], theirs[layer]) for layer in layers), ours

        return jax.grad(loss, has_aux=True)(a)[::-1]

    expected = on_cpu(with_gradient, network, *_pair(setting))
    with on_device():
        networks = network, network.replace(dtype=jnp.bfloat16)
        found = [x for each in networks for x in jax.jit(with_gradient)(each, *_pair(setting))]
    return _compared(found, 2 * expected, _VALUE, _BFLOAT16)


def _compared(found: Tree, expected: Tree, limit: float, slack: float) -> Outcome:
    names = "value", "gradient", "bfloat16_value", "bfloat16_gradient"
    errors = dict(zip(names, map(error, found, expected), strict=True))
    gradient = limit if limit == _EXACT else _GRADIENT
    limits = limit, gradient, slack * limit, slack * max(gradient, _VALUE)
    return judged(*np.less(list(errors.values()), limits), **errors)


def _maker(name: str, preset: str, setting: Setting) -> tuple[Callable, np.ndarray, Tree]:
    """Return a function from a key, an exemplar and any backbone to a picture, and those two."""
    small, neural = setting.tiny or (name, preset) == ("patch", "paper"), METHODS[name].neural
    options: dict = {"steps": 100} if neural and preset == "paper" else {}
    options |= {"steps": 2, "scales": [1], "layers": ["relu2_1"]} if neural and small else {}
    method, side = texjax.make_method(name, preset=preset, **options), 64 if small else 256

    def make(key: jax.Array, exemplar: jax.Array, network: Tree) -> jax.Array:
        return texjax.synthesize(key, exemplar, (side, side), method=method, backbone=network)

    return make, setting.exemplar(3 * side // 4), setting.backbone() if neural else None


def method(name: str, preset: str, setting: Setting) -> Outcome:
    """Make a picture eagerly and two in a batch. Rounding may part them, so TQC judges each.

    Each must be a texture of its own, and no worse than twice the others. With real weights, it
    must be nearer to the exemplar than that is to its own shuffled pixels.
    """
    (make, exemplar, network), keys = _maker(name, preset, setting), _keys()
    with on_device():
        eager = np.asarray(make(keys[0], exemplar, network))
        batch = np.asarray(jax.jit(jax.vmap(make, (0, None, None)))(keys, exemplar, network))
    shuffled = np.random.default_rng(0).choice(exemplar.reshape(-1, 3), eager.shape[:2])
    *scores, worst = (
        float(on_cpu(texjax.tqc_loss, exemplar, each)) for each in (eager, *batch, shuffled)
    )
    return judged(
        error(*batch - batch.mean((1, 2), keepdims=True)) > 0.1,
        max(scores) < 2 * min(scores),
        max(scores) < worst or (setting.tiny and network is not None),
        eager_TQC=scores[0],
        batch_TQC=max(scores[1:]),
        shuffled_TQC=worst,
        batch_against_eager=error(batch[0], eager),
        picture=np.hstack([eager, batch[1]]),
    )


def _started(name: str, preset: str, setting: Setting) -> tuple[texjax.Model, Tree]:
    model, exemplar = narrowed(name, preset, setting), setting.exemplar(setting.side(288, 96))
    tiny = random_backbone("vgg19", "conv5_1", widest=8) if setting.tiny else None
    network = (tiny or setting.backbone()) if model.needs_backbone else None
    return model, model.init(_keys()[0], exemplar, backbone=network)


def training(name: str, preset: str, setting: Setting) -> Outcome:
    """Compare a step's losses and gradients with the CPU's, and take it eagerly and in a batch."""
    (model, state), keys = _started(name, preset, setting), _keys()
    gradients, _, losses = on_cpu(model.gradients, keys[0], state)
    with on_device():
        found = jax.jit(model.gradients)(keys[0], state)[0]
        after, eager = model.step(keys[0], state)
        batch = jax.jit(jax.vmap(model.step, (0, None)))(keys, state)[1]
    errors = error(eager, losses), error(jax.tree.map(lambda x: x[0], batch), losses)
    return judged(
        max(errors) < 5 * _VALUE,
        error(found, gradients) < 2 * _GRADIENT,
        error(after.params, state.params) > 0,
        eager_losses=errors[0],
        batch_losses=errors[1],
        gradient=error(found, gradients),
    )


def repeats(name: str, setting: Setting) -> Outcome:
    """Compile a method or a training step twice, with the manual's flags. No bit may differ."""
    if name in METHODS:
        make, *arguments = _maker(name, "fast", setting)
    else:
        model, *arguments = _started(name, "small", setting)
        make = lambda key, state: model.step(key, state)[0].params  # noqa: E731
    results = []
    for _ in range(2):
        jax.clear_caches()
        with on_device():
            results.append(jax.jit(make)(_keys()[0], *arguments))
    return judged(error(*results) == 0, difference=error(*results))


def _keys() -> jax.Array:
    return jax.random.split(jax.random.key(0))


def cases() -> list[Case]:
    """List the cases, with the slowest first."""
    methods = [(name, preset) for name in METHODS for preset in METHODS[name].largest_result]
    models = [(name, x) for name in texjax.examples.GENERATORS for x in ("fast", "small", "paper")]
    functions = [("loss", _losses(), _VALUE), ("kernel", _KERNELS, _VALUE)]
    return [
        *(Case(f"method {name} {x}", partial(method, name, x)) for name, x in methods[::-1]),
        *(Case(f"seed {x}", partial(repeats, x), REPEATABLE) for x in (*METHODS, "expand")),
        *(Case(f"training {name} {x}", partial(training, name, x)) for name, x in models),
        *(Case(f"backbone {name}", partial(backbone, name)) for name in ("vgg19", "resnet18")),
        *(
            Case(f"{kind} {name}", partial(against_the_cpu, function, limit))
            for kind, table, limit in (*functions, ("kernel", _EXACT_KERNELS, _EXACT))
            for name, function in table.items()
        ),
    ]

"""The one optimiser of images: Adam (Kingma and Ba, 2015) or L-BFGS, from coarse to fine.

A loss maps an image to a scalar. If it is a pytree, such as a `jax.tree_util.Partial`, its weights
and targets are arguments of the compiled step. Every step takes exactly one gradient, and the loop
is Python's: on a CPU, a convolution inside a `while_loop` is four times slower.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax.tree_util import Partial, register_dataclass
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from texjax.errors import InputError
from texjax.inputs.numbers import check_counts
from texjax.losses.checks import as_image, as_map
from texjax.ops.padding import wrap
from texjax.ops.pyramid import blur, resize
from texjax.runtime.progress import Meter, Progress, preview

# An optimiser is a pytree, so that another rate doesn't compile the step again.
_STATIC = {"static": True}

Loss = Callable[..., Array]  # of the image, or for a stochastic optimiser of a key and the image
Memory = Any  # a pytree, of each optimiser's own kind


class State(NamedTuple):
    """The image so far, its loss function, which pixels may move, and the optimiser's memory."""

    image: Float[Array, "h w c"]
    objective: Loss
    mask: Float[Array, "h w 1"] | None
    memory: Memory


class Info(NamedTuple):
    loss: Float[Array, ""]


class Optimiser(ABC):
    def init(self, image: ArrayLike, loss: Loss, *, mask: ArrayLike | None = None) -> State:
        """The state before the first step. `image` is (height, width, channels), in 0..1.

        `mask` is (height, width, 1): 1 where a pixel is free to change, and 0 where it is not.
        """
        if not callable(loss):
            raise InputError(f"the loss must be a function of the image, not {loss!r:.60}.")
        image = as_image(image, "the image")
        image = jnp.asarray(image, image.dtype)  # a weak type would compile the step twice
        mask = None if mask is None else as_map(mask, "the mask")
        if mask is not None and mask.shape != (*image.shape[:2], 1):
            raise InputError(f"the mask must have shape {(*image.shape[:2], 1)}, not {mask.shape}.")
        plain = jax.tree_util.treedef_is_leaf(jax.tree.structure(loss)) and jax.tree.leaves(loss)
        return State(image, Partial(loss) if plain else loss, mask, self._remember(image))

    def step(self, key: PRNGKeyArray, state: State) -> tuple[State, Info]:
        """Take one gradient. Only a stochastic loss uses the key."""
        image, memory, value = _step(self, key, state)
        return state._replace(image=image, memory=memory), Info(value)

    @abstractmethod
    def _remember(self, image: Array) -> Memory: ...

    @abstractmethod
    def _move(self, key: PRNGKeyArray, state: State) -> tuple[Array, Memory, Array]:
        """The next image and memory, and the loss."""


@jax.jit
def _step(optimiser: Optimiser, key: PRNGKeyArray, state: State) -> tuple[Array, Memory, Array]:
    """The objective is left out of the results, or every step would copy its weights."""
    return optimiser._move(key, state)


@register_dataclass
@dataclass(frozen=True, kw_only=True)
class Adam(Optimiser):
    """Adam, clipped to 0..1 after each step. It suits a loss that is rough or random.

    Attributes:
        rate: About how far a pixel moves in a step.
        decay_steps: If given, the rate falls along a cosine to a tenth over this many steps.
        smooth: Optimise a correction that is blurred, and mixed by the start image's colour
            covariance. That moves whole lines, and adds no speckle to a good start.
        wraps: The image tiles, so that blur goes round its edges.
        stochastic: The loss is called as `loss(key, image)`.
    """

    rate: float | Array = 0.02
    decay_steps: int | Array | None = None
    smooth: bool = field(default=False, metadata=_STATIC)
    wraps: bool = field(default=False, metadata=_STATIC)
    stochastic: bool = field(default=False, metadata=_STATIC)

    def _remember(self, image: Array) -> Memory:
        return self._adam().init(image), _colour_mix(image) if self.smooth else None

    def _move(self, key: PRNGKeyArray, state: State) -> tuple[Array, Memory, Array]:
        image, objective, mask, (moments, mix) = state
        loss = partial(objective, key) if self.stochastic else objective
        value, gradient = jax.value_and_grad(loss)(image)

        def shaped(x: Array) -> Array:  # it is linear, and its own transpose
            if not self.smooth:
                return x
            rim, (height, width, _) = 8 * self.wraps, x.shape
            x = wrap(x, (rim, rim))
            blurred = blur(x, 0.8, radius=2) + 2 * blur(x, 3.0, radius=8)
            return blurred[rim : rim + height, rim : rim + width] @ mix

        move, moments = self._adam().update(shaped(_masked(gradient, mask)), moments)
        return (
            jnp.clip(image + _masked(shaped(jnp.asarray(move)), mask), 0, 1),
            (moments, mix),
            value,
        )

    def _adam(self) -> optax.GradientTransformation:
        def rate(count: ArrayLike) -> float | Array:
            if self.decay_steps is None:
                return self.rate
            done = jnp.minimum(count / jnp.maximum(self.decay_steps, 1), 1)
            return self.rate * (0.55 + 0.45 * jnp.cos(jnp.pi * done))

        return optax.adam(rate, eps=1e-12)  # a mean over many pixels has a tiny gradient at each


def _masked(change: Array, mask: Array | None) -> Array:
    return change if mask is None else mask * change


@jax.jit
def _colour_mix(image: Float[Array, "h w c"]) -> Float[Array, "c c"]:
    """The square root of the colours' covariance, scaled so that its largest gain is 1."""
    centred = image - jnp.mean(image, axis=(0, 1), keepdims=True)
    variances, axes = jnp.linalg.eigh(jnp.einsum("hwa,hwb->ab", centred, centred))
    gains = jnp.sqrt((jnp.maximum(variances, 0) + 1e-9) / (variances[-1] + 1e-9))
    return (axes * gains[None]) @ axes.T


class _Search(NamedTuple):
    """A line search in progress: the next trial is `image + length * direction`."""

    history: optax.OptState
    value: Float[Array, ""]
    direction: Float[Array, "h w c"]
    slope: Float[Array, ""]
    length: Float[Array, ""]


@register_dataclass
@dataclass(frozen=True, kw_only=True)
class LBFGS(Optimiser):
    """L-BFGS with a backtracking line search that is spread over the steps.

    A step tries one point. If the loss fell enough it moves there, and otherwise the next step
    tries a shorter way. Clipping would spoil the history, so values outside 0..1 are penalised.
    That suits a loss of order 1.
    """

    history: int = field(default=10, metadata=_STATIC)

    def _remember(self, image: Array) -> Memory:
        history = optax.scale_by_lbfgs(self.history).init(image)
        infinity, zero, one = jnp.array([jnp.inf, 0, 1], image.dtype)
        return _Search(history, infinity, jnp.zeros_like(image), zero, one)

    def _move(self, key: PRNGKeyArray, state: State) -> tuple[Array, Memory, Array]:
        image, loss, mask, search = state

        def bounded(image: Float[Array, "h w c"]) -> Float[Array, ""]:
            return loss(image) + 30 * jnp.mean((image - jnp.clip(image, 0, 1)) ** 2)

        trial = image + search.length * search.direction
        value, gradient = jax.value_and_grad(bounded)(trial)
        gradient = _masked(gradient, mask)

        def accept() -> tuple[Array, _Search]:
            uphill, history = optax.scale_by_lbfgs(self.history).update(
                gradient, search.history, trial
            )
            # With no history, or one that points the wrong way, move 1% of the range downhill.
            trusted = jnp.isfinite(search.value) & (jnp.vdot(uphill, gradient) > 0)
            plain = 0.01 * gradient / (jnp.sqrt(jnp.mean(gradient**2)) + 1e-30)
            direction = -jnp.where(trusted, uphill, plain)
            slope = jnp.vdot(direction, gradient)
            return trial, _Search(history, value, direction, slope, jnp.ones_like(value))

        def retreat() -> tuple[Array, _Search]:
            return image, search._replace(length=0.3 * search.length)

        fell = value <= search.value + 1e-4 * search.length * search.slope
        moved, memory = jax.lax.cond(fell, accept, retreat)
        return moved, memory, memory.value


class Level(NamedTuple):
    """One scale of an optimisation: its (height, width), loss and steps, and which pixels move."""

    shape: tuple[int, int]
    loss: Loss
    steps: int
    mask: ArrayLike | None = None


def optimise(
    key: PRNGKeyArray,
    image: ArrayLike,
    loss: Loss | list[Level],
    *,
    steps: int = 100,
    mask: ArrayLike | None = None,
    optimiser: Optimiser = LBFGS(),
    progress: Progress | None = None,
) -> Float[Array, "H W c"]:
    """Change `image` to lower `loss(image)`, and return it clipped to 0..1.

    Pixels where `mask`, (height, width, 1), is 0 stay as they are. `loss` may be a list of
    `Level(shape, loss, steps, mask=None)`, each starting from the last one's result, resized.

    Bind a backbone with `jax.tree_util.Partial`: one that is closed over is compiled in, which is
    slow. This runs under `vmap`; `jit` would unroll its loop.

    >>> grey = optimise(jax.random.key(0), jnp.zeros((2, 2, 1)), lambda x: jnp.sum((x - 0.5) ** 2))
    >>> grey.round(3).ravel().tolist()
    [0.5, 0.5, 0.5, 0.5]
    """
    image = as_image(image, "the image")
    levels = (
        loss if isinstance(loss, list) else [Level((len(image), image.shape[1]), loss, steps, mask)]
    )
    for level in levels:
        if not isinstance(level, Level):
            raise InputError(f"a list of losses must hold Levels, not {level!r:.60}.")
        check_counts(steps=level.steps)
    meter = Meter(progress, sum(cost(level.shape) * level.steps for level in levels))
    for level in levels:
        state = optimiser.init(resize(image, level.shape), level.loss, mask=level.mask)
        for _ in range(level.steps):
            key, this = jax.random.split(key)
            state, info = optimiser.step(this, state)
            meter.add(info, cost(level.shape))
            preview(jnp.asarray, state.image)
        image = jnp.clip(state.image, 0, 1)
    return meter.finish(image)


def cost(shape: tuple[int, int]) -> int:
    """Of a step. Part of it is in the weights, and doesn't shrink with the image."""
    return math.prod(shape) + 100**2

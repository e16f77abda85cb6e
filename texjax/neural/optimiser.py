"""One step on an image: by Adam (Kingma and Ba, 2015), L-BFGS, or any optax transformation.

A loss maps an image to a scalar. If it is a pytree, such as a `jax.tree_util.Partial`, its weights
and targets are arguments of the compiled step. An optimiser is a pytree too, so that another rate
doesn't compile the step again.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax.tree_util import register_dataclass
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from texjax.arrays import STATIC
from texjax.errors import InputError
from texjax.losses.checks import as_image, as_map
from texjax.neural.objective import Objective, as_pytree
from texjax.ops.padding import wrap
from texjax.ops.pyramid import blur
from texjax.ops.sharding import varying_like

Loss = Callable[..., Array]  # of the image, or for a stochastic optimiser of a key and the image
Memory = Any  # a pytree, of each optimiser's own kind

_SHORTEST = 0.01  # of a line search's full length


class State(NamedTuple):
    """The image so far, its loss function, which pixels may move, and the optimiser's memory."""

    image: Float[Array, "h w c"]
    objective: Loss
    mask: Float[Array, "h w 1"] | None
    memory: Memory


class Info(NamedTuple):
    loss: Float[Array, ""]


class Move(NamedTuple):
    """What a step changes, and the values that it found. The objective would only be copied."""

    image: Float[Array, "h w c"]
    memory: Memory
    loss: Float[Array, ""]
    terms: Float[Array, " names"]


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
        return State(image, as_pytree(loss), mask, self._remember(image, loss))

    def step(self, key: PRNGKeyArray, state: State) -> tuple[State, Info]:
        """Take one gradient. Only a stochastic loss uses the key."""
        image, memory, loss, _ = move(self, key, state)
        return state._replace(image=image, memory=memory), Info(loss)

    @abstractmethod
    def _remember(self, image: Array, loss: Loss) -> Memory: ...

    @abstractmethod
    def _move(self, key: PRNGKeyArray, state: State) -> Move: ...


@jax.jit
def move(optimiser: Optimiser, key: PRNGKeyArray, state: State) -> Move:
    # Under `shard_map`, the gradient for an image that all devices share would be their sum.
    image, memory = varying_like((state.image, state.memory), (optimiser, key, state))
    return optimiser._move(key, state._replace(image=image, memory=memory))


def as_optimiser(optimiser: object) -> Optimiser:
    if isinstance(optimiser, Optimiser):
        return optimiser
    if not isinstance(optimiser, optax.GradientTransformation):
        raise InputError(
            "an optimiser must be texjax.Adam(), texjax.LBFGS() or an optax transformation, "
            f"such as optax.adam(0.01), not {optimiser!r:.60}."
        )
    return Projected(optimiser)


def term_names(loss: Loss) -> tuple[str, ...]:
    return loss.names if isinstance(loss, Objective) else ()


def _with_terms(loss: Loss, image: Array) -> tuple[Array, Array]:
    return loss.with_terms(image) if isinstance(loss, Objective) else (loss(image), jnp.zeros(0))


@register_dataclass
@dataclass(frozen=True)
class Projected(Optimiser):
    """An optax transformation, clipped to 0..1 after each step."""

    transformation: optax.GradientTransformation = field(metadata=STATIC)

    def _remember(self, image: Array, loss: Loss) -> Memory:
        # A weak type would compile the step twice.
        return jax.tree.map(
            lambda x: jnp.asarray(x, jnp.result_type(x)), self.transformation.init(image)
        )

    def _move(self, key: PRNGKeyArray, state: State) -> Move:
        image, loss, mask, memory = state
        (value, terms), gradient = jax.value_and_grad(_with_terms, 1, has_aux=True)(loss, image)
        gradient = _masked(gradient, mask)
        # A line search asks for the last three.
        change, memory = optax.with_extra_args_support(self.transformation).update(
            gradient, memory, image, value=value, grad=gradient, value_fn=lambda x: loss(x)
        )
        return Move(
            jnp.clip(image + _masked(jnp.asarray(change), mask), 0, 1), memory, value, terms
        )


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
    smooth: bool = field(default=False, metadata=STATIC)
    wraps: bool = field(default=False, metadata=STATIC)
    stochastic: bool = field(default=False, metadata=STATIC)

    def _remember(self, image: Array, loss: Loss) -> Memory:
        return self._adam().init(image), _colour_mix(image) if self.smooth else None

    def _move(self, key: PRNGKeyArray, state: State) -> Move:
        image, objective, mask, (moments, mix) = state
        takes_key = self.stochastic and not isinstance(objective, Objective)
        loss = partial(objective, key) if takes_key else objective
        (value, terms), gradient = jax.value_and_grad(_with_terms, 1, has_aux=True)(loss, image)

        def shaped(x: Array) -> Array:  # it is linear, and its own transpose
            if not self.smooth:
                return x
            rim, (height, width, _) = 8 * self.wraps, x.shape
            x = wrap(x, (rim, rim))
            blurred = blur(x, 0.8, radius=2) + 2 * blur(x, 3.0, radius=8)
            return blurred[rim : rim + height, rim : rim + width] @ mix

        change, moments = self._adam().update(shaped(_masked(gradient, mask)), moments)
        image = jnp.clip(image + _masked(shaped(jnp.asarray(change)), mask), 0, 1)
        return Move(image, (moments, mix), value, terms)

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
    variances, axes = jnp.linalg.eigh(
        jnp.einsum("hwa,hwb->ab", centred, centred, precision="highest")
    )
    gains = jnp.sqrt((jnp.maximum(variances, 0) + 1e-9) / (variances[-1] + 1e-9))
    return (axes * gains[None]) @ axes.T


class _Search(NamedTuple):
    """A line search in progress: the next trial is `image + length * direction`."""

    history: optax.OptState
    value: Float[Array, ""]
    terms: Float[Array, " names"]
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

    history: int = field(default=10, metadata=STATIC)

    def _remember(self, image: Array, loss: Loss) -> Memory:
        history = optax.scale_by_lbfgs(self.history).init(image)
        infinity, zero, one = jnp.array([jnp.inf, 0, 1], image.dtype)
        terms = jnp.zeros(len(term_names(loss)), image.dtype)
        return _Search(history, infinity, terms, jnp.zeros_like(image), zero, one)

    def _move(self, key: PRNGKeyArray, state: State) -> Move:
        image, loss, mask, search = state

        def bounded(image: Float[Array, "h w c"]) -> tuple[Array, Array]:
            value, terms = _with_terms(loss, image)
            return value + 30 * jnp.mean((image - jnp.clip(image, 0, 1)) ** 2), terms

        trial = image + search.length * search.direction
        (value, terms), gradient = jax.value_and_grad(bounded, has_aux=True)(trial)
        gradient, full = _masked(gradient, mask), jnp.ones_like(value)

        def accept() -> tuple[Array, _Search]:
            uphill, history = optax.scale_by_lbfgs(self.history).update(
                gradient, search.history, trial
            )
            # With no history, or one that points the wrong way, move 1% of the range downhill.
            trusted = jnp.isfinite(search.value) & (_dot(uphill, gradient) > 0)
            plain = 0.01 * gradient / (jnp.sqrt(jnp.mean(gradient**2)) + 1e-30)
            direction = -jnp.where(trusted, uphill, plain)
            return trial, _Search(history, value, terms, direction, _dot(direction, gradient), full)

        def retreat() -> tuple[Array, _Search]:
            # So short a way that still slopes down has risen only by coarse rounding, which had
            # flattered the last value. Start again from here, or no length would ever do.
            downhill = _dot(search.direction, gradient) < 0
            coarse = jnp.isfinite(value) & (value - search.value > 1e-5 * abs(search.value))
            stalled = (search.length < _SHORTEST) & downhill & coarse
            again = trial, search._replace(value=value, terms=terms, length=full)
            shorter = image, search._replace(length=0.3 * search.length)
            return jax.tree.map(partial(jnp.where, stalled), again, shorter)

        fell = value <= search.value + 1e-4 * search.length * search.slope
        moved, memory = jax.lax.cond(
            fell, *(partial(_varying, f, trial) for f in (accept, retreat))
        )
        return Move(moved, memory, memory.value, memory.terms)


def _varying(branch: Callable[[], tuple[Array, _Search]], like: Array) -> tuple[Array, _Search]:
    return varying_like(branch(), like)


def _dot(first: ArrayLike, second: ArrayLike) -> Float[Array, ""]:
    return jnp.vdot(first, second, precision="highest")

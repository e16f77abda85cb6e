"""Steps on an image: by Adam (Kingma and Ba, 2015), L-BFGS, or any optax transformation.

A loss maps an image to a scalar. If it is a pytree, such as a `jax.tree_util.Partial`, its weights
and targets are arguments of the compiled step. An optimiser is a pytree too, so that another rate
doesn't compile the step again. `descend` hands the steps to the driver's loop.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax.tree_util import register_dataclass
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from texjax.arrays import STATIC, Tree, adopted
from texjax.errors import InputError
from texjax.losses.checks import as_image, as_map
from texjax.neural.objective import Measure, Objective, Term, as_pytree
from texjax.neural.texture_loss import TextureLoss, with_terms
from texjax.ops import lbfgs
from texjax.ops.driver import Driver
from texjax.ops.padding import wrap
from texjax.ops.pyramid import blur
from texjax.ops.sharding import varying_like

Loss = Callable[..., Array]  # of the image, or for a stochastic optimiser of a key and the image

_RANGE_WEIGHT = 30  # of L-BFGS's penalty on values outside 0..1, beside a loss of order 1
_STEPS_A_KEY = 8  # of L-BFGS. With fewer it learns no curvature, and with more it fits the draw.
_SHORTEST = 0.01  # share of a line search's full length, below which a rise is put down to rounding
_SETTLED = 1e-5  # the root mean square of a step that is too short to differentiate in float32
_FLAT = 1e-17  # a squared gradient whose reciprocal has no derivative in float32


class Level(NamedTuple):
    """One scale of an optimisation: its (height, width), loss and steps, and which pixels move."""

    shape: tuple[int, int]
    loss: Loss
    steps: int
    mask: ArrayLike | None = None


class State(NamedTuple):
    """The image so far, its loss function, which pixels may move, and the optimiser's memory."""

    image: Float[Array, "h w c"]
    objective: Loss
    mask: Float[Array, "h w 1"] | None
    memory: Tree


class Iterate(NamedTuple):
    """The part of a `State` that a step changes. A step that returned the loss would copy it."""

    image: Float[Array, "h w c"]
    memory: Tree


class Info(NamedTuple):
    """The loss that a step found and, for a method's loss, each of its terms by name."""

    loss: Float[Array, ""]
    terms: dict[str, Array]


class Optimiser(ABC):
    """A rule for moving an image down the gradient of a loss, as `init` and `step`."""

    def init(self, image: ArrayLike, loss: Loss, *, mask: ArrayLike | None = None) -> State:
        """Return the state before the first step. `image` is (height, width, channels), in 0..1.

        `mask` is (height, width, 1): 1 where a pixel is free to change, and 0 where it is not.
        """
        if not callable(loss):
            raise InputError(f"the loss must be a function of the image, not {loss!r:.60}.")
        image = _in_float32(as_image(adopted(image), "the image"))
        mask = None if mask is None else _in_float32(as_map(adopted(mask), "the mask"))
        if mask is not None and mask.shape != (*image.shape[:2], 1):
            raise InputError(f"the mask must have shape {(*image.shape[:2], 1)}, not {mask.shape}.")
        return State(image, as_pytree(loss), mask, _in_float32(self._remember(image, loss)))

    def step(self, key: PRNGKeyArray, state: State) -> tuple[State, Info]:
        """Take one gradient, and move. Only a stochastic loss uses the key."""
        (image, memory), info = _move(self, key, state)
        return state._replace(image=image, memory=memory), info

    @abstractmethod
    def _remember(self, image: Array, loss: Loss) -> Tree:
        """Return the memory before the first step."""

    @abstractmethod
    def _move(self, key: PRNGKeyArray, state: State) -> tuple[Iterate, Info]:
        """Take one step."""


def as_optimiser(optimiser: object) -> Optimiser:
    """Return one of our optimisers as it is, and wrap one of optax's."""
    if isinstance(optimiser, Optimiser):
        return optimiser
    if not isinstance(optimiser, optax.GradientTransformation):
        raise InputError(
            "an optimiser must be texjax.Adam(), texjax.LBFGS() or an optax transformation, "
            f"such as optax.adam(0.01), not {optimiser!r:.60}."
        )
    return Projected(optimiser)


def descend(
    key: PRNGKeyArray,
    image: Float[Array, "h w c"],
    level: Level,
    optimiser: Optimiser,
    driver: Driver,
    runs: int = 1,
) -> Iterator[tuple[Float[Array, "h w c"], dict[str, Array]]]:
    """Take a level's steps, in up to so many runs of one length and a shorter one.

    After each, yield the image clipped to 0..1, and each term's value at each of its steps.
    """
    image, loss, mask, memory = optimiser.init(image, level.loss, mask=level.mask)
    iterate, steps = Iterate(image, memory), int(level.steps)
    length = max(math.ceil(steps / max(runs, 1)), 1)
    counts = [min(length, steps - first) for first in range(0, max(steps, 1), length)]
    for run, (count, share) in enumerate(zip(counts, driver.split(counts), strict=True)):
        constants = np.int32(run * length), optimiser, key, loss, mask
        iterate, terms = share.loop(_step, iterate, count, *constants)
        yield jnp.clip(iterate.image, 0, 1), terms


def cost(shape: tuple[int, int]) -> int:
    """Estimate the work of a step. Part of it is in the weights, and stays for a small image."""
    return math.prod(shape) + 64**2


def _step(
    number: Array,
    iterate: Iterate,
    first: ArrayLike,
    optimiser: Optimiser,
    key: PRNGKeyArray,
    loss: Loss,
    mask: Array | None,
) -> tuple[Iterate, dict[str, Array]]:
    state = State(iterate.image, loss, mask, iterate.memory)
    moved, info = _move(optimiser, jax.random.fold_in(key, first + number), state)
    return moved, info.terms


@jax.jit
def _move(optimiser: Optimiser, key: PRNGKeyArray, state: State) -> tuple[Iterate, Info]:
    # Under `shard_map`, the gradient for an image that all devices share would be their sum.
    image, memory = varying_like((state.image, state.memory), (optimiser, key, state))
    return _in_float32(optimiser._move(key, state._replace(image=image, memory=memory)))


def _in_float32(tree: Tree) -> Tree:
    """Make every float a float32, and no type weak, so that each step has the same program."""

    def cast(leaf: ArrayLike) -> Array:
        dtype = jnp.result_type(leaf)
        return jnp.asarray(leaf, jnp.float32 if jnp.issubdtype(dtype, jnp.floating) else dtype)

    return jax.tree.map(cast, tree)


def _with_terms(loss: Loss, key: PRNGKeyArray, image: Array) -> tuple[Array, dict[str, Array]]:
    if isinstance(loss, TextureLoss):
        return with_terms(loss, image, key)
    return (
        loss.with_terms(image, key)
        if isinstance(loss, Objective)
        else (jnp.float32(loss(image)), {})
    )


def _parts(loss: Loss) -> Sequence[Term | Measure]:
    """List a loss's named terms. A caller's plain function has none."""
    if isinstance(loss, TextureLoss):
        return loss.measures
    return loss.terms if isinstance(loss, Objective) else ()


def _masked(change: Array, mask: Array | None) -> Array:
    return change if mask is None else mask * change


@register_dataclass
@dataclass(frozen=True)
class Projected(Optimiser):
    """An optax transformation, clipped to 0..1 after each step."""

    transformation: optax.GradientTransformation = field(metadata=STATIC)

    def _remember(self, image: Array, loss: Loss) -> Tree:
        return self.transformation.init(image)

    def _move(self, key: PRNGKeyArray, state: State) -> tuple[Iterate, Info]:
        image, loss, mask, memory = state
        (value, terms), gradient = jax.value_and_grad(_with_terms, 2, has_aux=True)(
            loss, key, image
        )
        gradient = _masked(gradient, mask)
        # A line search asks for the last three.
        change, memory = optax.with_extra_args_support(self.transformation).update(
            gradient,
            memory,
            image,
            value=value,
            grad=gradient,
            value_fn=lambda image: _with_terms(loss, key, image)[0],
        )
        image = jnp.clip(image + _masked(jnp.asarray(change), mask), 0, 1)
        return Iterate(image, memory), Info(value, terms)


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

    def _remember(self, image: Array, loss: Loss) -> Tree:
        return self._projected()._remember(image, loss)

    def _move(self, key: PRNGKeyArray, state: State) -> tuple[Iterate, Info]:
        if self.stochastic and not _parts(state.objective):
            state = state._replace(objective=partial(state.objective, key))
        return self._projected()._move(key, state)

    def _projected(self) -> Projected:
        def rate(count: ArrayLike) -> float | Array:
            if self.decay_steps is None:
                return self.rate
            done = jnp.minimum(count / jnp.maximum(self.decay_steps, 1), 1)
            return self.rate * (0.55 + 0.45 * jnp.cos(jnp.pi * done))

        def smoothed(x: Tree, mix: Tree, params: Tree = None) -> tuple[Array, Array]:
            """Blur, and mix the colours. This is linear, and is its own transpose."""
            rim, (height, width, _) = 8 * self.wraps, x.shape
            x = wrap(x, (rim, rim))
            blurred = blur(x, 0.8, radius=2) + 2 * blur(x, 3.0, radius=8)
            return blurred[rim : rim + height, rim : rim + width] @ mix, mix

        # A mean over many pixels has a tiny gradient at each. Where one has none, `eps_root` keeps
        # the step's own derivative finite.
        adam = optax.adam(rate, eps=1e-12, eps_root=1e-30)
        smoothing = optax.GradientTransformation(_colour_mix, smoothed)
        return Projected(optax.chain(smoothing, adam, smoothing) if self.smooth else adam)


@jax.jit
def _colour_mix(image: Float[Array, "h w c"]) -> Float[Array, "c c"]:
    """Return the square root of the colours' covariance, scaled so that its largest gain is 1."""
    centred = image - jnp.mean(image, axis=(0, 1), keepdims=True)
    variances, axes = jnp.linalg.eigh(
        jnp.einsum("hwa,hwb->ab", centred, centred, precision="highest")
    )
    gains = jnp.sqrt((jnp.maximum(variances, 0) + 1e-9) / (variances[-1] + 1e-9))
    return (axes * gains[None]) @ axes.T


class _Search(NamedTuple):
    """A line search in progress: the next trial is `image + length * direction`."""

    history: lbfgs.Curvature
    info: Info  # at the image
    direction: Float[Array, "h w c"]
    slope: Float[Array, ""]
    length: Float[Array, ""]
    draw: tuple[Array, Array] | None = None  # for a random loss: its key's data, and that's age


@register_dataclass
@dataclass(frozen=True, kw_only=True)
class LBFGS(Optimiser):
    """L-BFGS with a backtracking line search that is spread over the steps.

    A step tries one point. If the loss fell enough it moves there, and otherwise the next step
    tries a shorter way. Clipping would spoil the history, so values outside 0..1 are penalised.
    That suits a loss of order 1. A random `texture_loss` keeps each key for eight steps, since a
    line search needs the function to stay the same (Heitz et al., 2021).
    """

    history: int = field(default=10, metadata=STATIC)

    def _remember(self, image: Array, loss: Loss) -> Tree:
        infinity, zero, one = (jnp.float32(value) for value in (jnp.inf, 0, 1))
        info, draw = Info(infinity, {term.name: infinity for term in _parts(loss)}), None
        triplets = isinstance(loss, TextureLoss) and loss.channels > 3
        if triplets or any(term.random for term in _parts(loss)):
            draw = jnp.zeros(2, jnp.uint32), jnp.int32(0)
        return _Search(
            lbfgs.empty(image, self.history), info, jnp.zeros_like(image), zero, one, draw
        )

    def _move(self, key: PRNGKeyArray, state: State) -> tuple[Iterate, Info]:
        image, loss, mask, search = state
        if search.draw:
            (kept, age), last = search.draw, search.info.loss
            kept = jnp.where(age == 0, jax.random.bits(key, (2,), jnp.uint32), kept)
            key = jax.random.wrap_key_data(kept, impl="threefry2x32")
            info = search.info._replace(loss=jnp.where(age == 0, jnp.inf, last))
            search = search._replace(info=info, draw=(kept, (age + 1) % _STEPS_A_KEY))

        def bounded(image: Float[Array, "h w c"]) -> tuple[Array, dict[str, Array]]:
            value, terms = _with_terms(loss, key, image)
            return value + _RANGE_WEIGHT * jnp.mean((image - jnp.clip(image, 0, 1)) ** 2), terms

        trial, last = image + search.length * search.direction, search.info.loss
        (value, terms), gradient = jax.value_and_grad(bounded, has_aux=True)(trial)
        gradient, info, full = _masked(gradient, mask), Info(value, terms), jnp.ones_like(value)
        accepted = value <= last + 1e-4 * search.length * search.slope
        # So short a way that still slopes down has risen only by coarse rounding, which had
        # flattered the last value. Start again from here, or no length would ever do.
        downhill = _dot(search.direction, gradient) < 0
        coarse = jnp.isfinite(value) & (value - last > 1e-5 * abs(last))
        stalled = (search.length < _SHORTEST) & downhill & coarse

        # Both ways are worked out, as a branch would make the host wait for a GPU at every step.
        turned, history = self._direction(search, trial, gradient, accepted)
        direction, slope = _either(accepted, turned, (search.direction, search.slope))
        image, info, length = _either(
            accepted | stalled, (trial, info, full), (image, search.info, 0.3 * search.length)
        )
        return Iterate(image, _Search(history, info, direction, slope, length, search.draw)), info

    def _direction(
        self, search: _Search, image: Array, gradient: Array, accepted: Array
    ) -> tuple[tuple[Array, Array], lbfgs.Curvature]:
        """Return the way to go from an image and its slope, and the history.

        The history gains the image only if it was accepted.
        """
        history, started = search.history, jnp.isfinite(search.info.loss)
        image, gradient = _either(accepted, (image, gradient), (history.point, history.gradient))
        # The update divides by the changes in the image and in the gradient. Once those vanish
        # its derivative is noise or NaN, so the image then keeps the derivative that it has.
        step, change = search.length * search.direction, gradient - history.gradient
        settled = (jnp.mean(step**2) < _SETTLED**2) | (_dot(change, change) < _FLAT)
        given = _constant_if(accepted & settled, (history, image, gradient))
        uphill, rise, history = lbfgs.update(*given, learn=accepted & started)
        # With no history, or one that points the wrong way, move 1% of the range downhill.
        square = _dot(gradient, gradient)
        plain, square = _constant_if(started | (square < _FLAT), (gradient, square))
        gain = 0.01 / (jnp.sqrt(square / gradient.size) + 1e-30)
        turned = _either(started & (rise > 0), (-uphill, -rise), (-gain * plain, -gain * square))
        return turned, history._replace(point=image, gradient=gradient)


def _either(condition: Array, first: Tree, second: Tree) -> Tree:
    return jax.tree.map(partial(jnp.where, condition), first, second)


def _constant_if(condition: Array, tree: Tree) -> Tree:
    """Stop the gradient if `condition` holds. A NaN that flows back is then stopped too."""
    return _either(condition, jax.lax.stop_gradient(tree), tree)


def _dot(first: ArrayLike, second: ArrayLike) -> Float[Array, ""]:
    return jnp.vdot(first, second, precision="highest")

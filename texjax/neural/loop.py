"""The loop over an optimiser's steps, from coarse to fine.

Under `jit` a level is one `scan`, so a program's size doesn't grow with its steps. Otherwise the
same steps run in chunks, between which come progress, previews and Ctrl-C.
"""

import math
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from texjax.errors import InputError, check_counts
from texjax.losses.checks import as_image
from texjax.neural.history import History
from texjax.neural.optimiser import (
    LBFGS,
    Loss,
    Memory,
    Optimiser,
    State,
    as_optimiser,
    move,
    term_names,
)
from texjax.ops.loops import in_one_program
from texjax.ops.platforms import current
from texjax.ops.pyramid import resize
from texjax.ops.sharding import varying_like
from texjax.ops.staging import from_store
from texjax.runtime.keys import independent
from texjax.runtime.progress import Meter, Progress, preview, share

_Carry = tuple[Array, Array, Memory]  # a key, the image, and the optimiser's memory


class Level(NamedTuple):
    """One scale of an optimisation: its (height, width), loss and steps, and which pixels move."""

    shape: tuple[int, int]
    loss: Loss
    steps: int
    mask: ArrayLike | None = None


@independent
def optimise(
    key: PRNGKeyArray,
    image: ArrayLike,
    loss: Loss | list[Level],
    *,
    steps: int = 100,
    mask: ArrayLike | None = None,
    optimiser: Optimiser | optax.GradientTransformation = LBFGS(),  # noqa: B008
    progress: Progress | None = None,
) -> Float[Array, "H W c"]:
    """Change `image` to lower `loss(image)`, and return it clipped to 0..1.

    Pixels where `mask`, (height, width, 1), is 0 stay as they are. `loss` may be a list of
    `Level(shape, loss, steps, mask=None)`, each starting from the last one's result, resized.

    Bind a backbone with `jax.tree_util.Partial`: one that is closed over is compiled in, which is
    slow. This runs under `jit` and `vmap`. An optax transformation is clipped after each step.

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
    optimiser, works = as_optimiser(optimiser), [cost(each.shape) * each.steps for each in levels]
    for number, level in enumerate(levels):
        image, report = resize(image, level.shape), share(progress, works, number)
        key, image = run_level(key, image, level, optimiser, report, History())
    return image


def run_level(
    key: PRNGKeyArray,
    image: Float[Array, "h w c"],
    level: Level,
    optimiser: Optimiser,
    progress: Progress | None,
    history: History,
) -> tuple[PRNGKeyArray, Float[Array, "h w c"]]:
    """The next key, and the image after the level's steps."""
    state, meter = optimiser.init(image, level.loss, mask=level.mask), Meter(progress, level.steps)
    staged = in_one_program()
    # A chunk that divides the steps compiles once.
    most = current().steps
    chunk = level.steps if staged else max(n for n in range(1, most + 1) if level.steps % n == 0)
    steps = partial(_steps, count=chunk, loop=staged or chunk > 1)
    for _ in range(level.steps // chunk):
        like = (key, state.image, state.memory), state.image
        (key, image, memory), terms = from_store(steps, like, optimiser, key, state)
        state = state._replace(image=image, memory=memory)
        history.add(term_names(level.loss), terms)
        meter.add(terms, chunk)
        preview(jnp.asarray, image)
    return key, meter.finish(jnp.clip(state.image, 0, 1))


@partial(jax.jit, static_argnames=("count", "loop"))
def _steps(
    optimiser: Optimiser, key: PRNGKeyArray, state: State, count: int, loop: bool
) -> tuple[_Carry, Float[Array, "steps names"]]:
    def step(carry: _Carry, _: None) -> tuple[_Carry, Array]:
        key, key_step = jax.random.split(carry[0])
        moved = move(optimiser, key_step, state._replace(image=carry[1], memory=carry[2]))
        return (key, *varying_like((moved.image, moved.memory), carry)), moved.terms

    carry = key, *varying_like((state.image, state.memory), (optimiser, key, state))
    if loop:
        return jax.lax.scan(step, carry, length=count)
    carry, terms = step(carry, None)
    return carry, terms[None]


def cost(shape: tuple[int, int]) -> int:
    """Of a step. Part of it is in the weights, and doesn't shrink with the image."""
    return math.prod(shape) + 64**2

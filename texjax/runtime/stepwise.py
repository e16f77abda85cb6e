"""Running a method's parts one by one, for progress, previews, Ctrl-C and shared programs."""

from collections.abc import Callable, Hashable, Iterator, Sequence
from contextvars import ContextVar
from dataclasses import dataclass, field, replace
from functools import lru_cache, partial
from itertools import accumulate, pairwise
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import ArrayLike

from texjax.arrays import Tree, round_up
from texjax.inputs.tracing import is_traced, is_tracer
from texjax.ops.driver import Driver, Static, Step, apply, take_steps
from texjax.ops.platforms import current
from texjax.runtime.progress import Progress

T = TypeVar("T")

KEPT = 128  # programs in memory. One takes a few megabytes, and each new size needs its own.

# A command keeps its programs on disk. Given a part, its static arguments and its arrays, the store
# returns the part's result, or None if it declines.
store: ContextVar[Callable[[Callable[..., Tree], Static, Tree], Tree] | None] = ContextVar(
    "store", default=None
)
# Whoever watches the work is offered a function that draws the picture so far.
viewer: ContextVar[Callable[[Callable[[], ArrayLike]], None] | None] = ContextVar(
    "viewer", default=None
)


def driver_for(progress: Progress | None = None) -> Driver:
    """Choose how a front door's work is run: in its caller's program, or part by part.

    A command traces a call only to learn which programs it will need, so that still goes by parts.
    """
    return Driver() if is_traced() and store.get() is None else Stepwise(progress)


def run_part(function: Callable[..., T], *arrays: Tree, **static: Hashable) -> T:
    """Call a pure function as `Driver.call` does, for work that has no progress to report."""
    return driver_for().call(function, *arrays, **static)


def chunks(first: int, last: int, most: int) -> Iterator[tuple[int, int]]:
    """Split the steps from `first` to `last` into runs of one length, so that one program serves.

    Yields each run's first step, and its length, which is at most `most`.
    """
    length = max(n for n in range(1, most + 1) if (last - first) % n == 0)
    return ((start, length) for start in range(first, last, length))


@dataclass(frozen=True)
class Stepwise(Driver):
    """Calls each part as a program of its own, and runs loops a few steps at a time."""

    progress: Progress | None = None
    span: tuple[float, float] = 0.0, 1.0  # this driver's share of the whole work
    _queued: list[tuple[Tree, float]] = field(default_factory=list, compare=False)  # shared

    def call(self, function: Callable[..., T], *arrays: Tree, **static: Hashable) -> T:
        (leaves, tree), options = jax.tree.flatten(arrays), tuple(static.items())
        if (stored := store.get()) and (result := stored(function, options, arrays)) is not None:
            return result
        return _program(function, options, tree, *map(np.shape, leaves))(*arrays)

    def loop(
        self, step: Step[T], state: T, count: int, *constants: Tree, **static: Hashable
    ) -> tuple[T, Tree]:
        if count == 0:
            return super().loop(step, state, count, *constants, **static)
        infos, tree = [], jax.tree.structure(state)
        steps = partial(self.call, take_steps, step=step, static=tuple(static.items()))
        for first, length in chunks(0, count, current().steps):
            leaves, info = steps(np.int32(first), state, constants, count=length)
            state = jax.tree.unflatten(tree, leaves)
            infos.append(info)
            self._report(leaves, (first + length) / count)
            if hasattr(state, "image"):  # as an image optimiser's is
                self.preview(jnp.asarray, state.image)
        return state, jax.tree.map(_joined, *infos)

    def padded(self, size: int, step: int) -> int:
        return round_up(size, step)

    def split(self, works: Sequence[float | int]) -> list[Driver]:
        sums = list(accumulate(works, initial=0))
        ends = (self._along(end / (sums[-1] or 1)) for end in sums)
        return [replace(self, span=span) for span in pairwise(ends)]

    def finish(self, result: T) -> T:
        self._report(result, 1.0)
        return result

    def preview(self, draw: Callable[..., ArrayLike], *arrays: Tree) -> None:
        if (offer := viewer.get()) and not _traced(arrays):
            offer(lambda: draw(*arrays))

    def _along(self, share: float) -> float:
        return self.span[0] * (1 - share) + self.span[1] * share

    def _report(self, result: Tree, share: float) -> None:
        """Report work as the device finishes it. Staying one result behind keeps it busy."""
        if self.progress is None:
            return
        self._queued.append((result, self._along(share)))
        while len(self._queued) > (self._along(share) < 1):
            earlier, done = self._queued.pop(0)
            # Under `vmap`, the batch is in `val`.
            jax.block_until_ready(jax.tree.map(lambda x: getattr(x, "val", x), earlier))
            self.progress(done, 1.0)


@lru_cache(KEPT)
def _program(function: Callable[..., T], static: Static, *_sizes: Hashable) -> Callable[..., T]:
    """JAX keeps a function's programs for as long as the function lives, so each size has one."""
    return jax.jit(partial(apply, function, static))


def _traced(tree: Tree) -> bool:
    return any(map(is_tracer, jax.tree.leaves(tree)))


def _joined(*parts: jax.Array) -> jax.Array:
    """NumPy has nothing to compile for thousands of parts."""
    return jnp.concatenate(parts) if _traced(parts) else jax.device_put(np.concatenate(parts))

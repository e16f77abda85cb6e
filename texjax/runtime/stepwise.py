"""Running a method's parts one by one, for progress, previews, Ctrl-C and shared programs."""

import pkgutil
import re
from collections.abc import Callable, Hashable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import lru_cache, partial
from itertools import accumulate, pairwise
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import ArrayLike

from texjax.arrays import Tree, round_up
from texjax.inputs.tracing import is_tracer
from texjax.ops.driver import Driver, Static, Step, apply, take_steps
from texjax.ops.loops import in_one_program
from texjax.ops.platforms import current
from texjax.ops.staging import in_use
from texjax.runtime.progress import Progress, viewer

T = TypeVar("T")

KEPT = 128  # programs in memory. One takes a few megabytes, and each new size needs its own.


def driver_for(progress: Progress | None = None) -> Driver:
    """Choose how a front door's work is run: in its caller's program, or part by part."""
    if isinstance(progress, Driver):  # HANDOVER
        return progress
    return Driver() if in_one_program() else Stepwise(progress)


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
    _queued: list[tuple[Tree, float]] = field(default_factory=list)  # shared with its parts

    def call(self, function: Callable[..., T], *arrays: Tree, **static: Hashable) -> T:
        leaves, tree = jax.tree.flatten(arrays)
        options = tuple(static.items())
        if store := in_use():
            name = re.sub(r" at 0x\w+", "", f"{function.__module__} {function} {options} {tree}")

            def flat(*leaves: jax.Array) -> Tree:
                return _plain(apply(function, options, *jax.tree.unflatten(tree, leaves)))

            # A local function could have captured anything, so its name doesn't identify it.
            local = "<locals>" in name or "<lambda>" in name
            if not local and (result := store(name, flat, jax.device_put(leaves))) is not None:
                return _typed(result)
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

    def __call__(self, done: float, total: float) -> None:  # HANDOVER
        self._report(None, done / total)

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


def _plain(tree: Tree) -> Tree:
    """Write each NamedTuple as `{its class's name: its values}`, which `jax.export` can store."""

    def written(node: Tree) -> Tree:
        name = f"{type(node).__module__}:{type(node).__qualname__}"
        return {name: _plain(tuple(node))} if hasattr(node, "_fields") else node

    return jax.tree.map(written, tree, is_leaf=lambda node: hasattr(node, "_fields"))


def _typed(tree: Tree) -> Tree:
    """Undo `_plain`."""

    def is_record(node: Tree) -> bool:
        return isinstance(node, dict) and any(":" in name for name in node)

    def read(node: Tree) -> Tree:
        if not is_record(node):
            return node
        ((name, values),) = node.items()
        return pkgutil.resolve_name(name)(*_typed(values))

    return jax.tree.map(read, tree, is_leaf=is_record)

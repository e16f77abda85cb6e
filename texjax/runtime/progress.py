"""Telling a caller how far the work has come."""

from collections.abc import Callable, Sequence
from contextvars import ContextVar
from typing import TypeVar

import jax
from jaxtyping import ArrayLike

T = TypeVar("T")
Progress = Callable[[float, float], None]

# Whoever watches the work. It is offered a function that draws the picture so far.
viewer: ContextVar[Callable[[Callable[[], ArrayLike]], None] | None] = ContextVar(
    "viewer", default=None
)


def preview(draw: Callable[..., ArrayLike], *arrays: jax.Array) -> None:
    """Offer `draw(*arrays)` as the picture so far. It costs nothing unless someone asks for it."""
    offer = viewer.get()
    if offer and not any(isinstance(array, jax.core.Tracer) for array in arrays):
        offer(lambda: draw(*arrays))


class Meter:
    """Calls `progress(done, total)` as work finishes on the device, not as it is queued."""

    def __init__(self, progress: Progress | None, total: int | float) -> None:
        self.progress, self.total, self.done = progress, float(total), 0.0
        self.latest: object = None

    def add(self, result: object, work: int | float) -> None:
        """Count `work`, which gives `result`. Waiting one behind keeps the device busy."""
        self._report(self.done)
        self.latest, self.done = result, self.done + work

    def finish(self, result: T) -> T:
        self.latest = result
        self._report(self.total)
        return result

    def _report(self, done: float) -> None:
        if self.progress is not None:
            # Under `vmap`, the batch is in `val`.
            jax.block_until_ready(jax.tree.map(lambda x: getattr(x, "val", x), self.latest))
            self.progress(done, self.total)


def share(progress: Progress | None, works: Sequence[int | float], part: int) -> Progress | None:
    """A `progress` for one of several jobs in a row, each of which takes `works` in all."""
    if progress is None:
        return None
    before, whole = float(sum(works[:part])), float(sum(works))
    return lambda done, total: progress(before + works[part] * (done / total), whole)

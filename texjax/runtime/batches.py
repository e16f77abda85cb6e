"""Many results from one call, spread over the devices."""

import contextvars
import inspect
import math
import threading
from collections import deque
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Protocol, TypeVar

import jax
import numpy as np
from jaxtyping import ArrayLike, PRNGKeyArray

from texjax.errors import check_counts
from texjax.inputs.limits import LIMITS, check_preset
from texjax.ops.platforms import current
from texjax.runtime.keys import checked_key
from texjax.runtime.memory import explaining_memory
from texjax.runtime.progress import Progress

T = TypeVar("T")

_FEWEST_BATCHES = 8  # one for each device of a large machine
_CPU_BYTES = 400_000_000  # a larger batch is no quicker there
_DEVICE_SHARE = 0.5  # of an accelerator's memory
_REMEDY = "Make fewer results or smaller ones, or give a neural method less memory."


class Named(Protocol):
    """A method from `make_method`."""

    @property
    def name(self) -> str: ...

    @property
    def preset(self) -> str: ...


class _AbandonedError(Exception):
    """Nobody is waiting for this batch any more."""


def batch_size(
    shape: tuple[int, int], *, method: str | Named = "patch", preset: str = "fast", maps: int = 0
) -> int:
    """How many results of `shape` are worth making at once, each with so many `maps`.

    It is what `--count` gives `many` as `at_once`. Transfers and edits count as "guided".
    On an accelerator, they fill half of its memory.

    >>> batch_size((512, 512)), batch_size((512, 512), method="gram")
    (12, 1)
    """
    if not isinstance(method, str):
        method, preset = getattr(method, "name", ""), getattr(method, "preset", preset)
    check_preset(method, preset)
    each = LIMITS[method].bytes_per_pixel[preset] * (1 + maps) * max(math.prod(shape), 256**2)
    each += current().quilt_bytes * (preset in LIMITS[method].carrying_presets)
    device = jax.local_devices()[0]
    limit = device.platform != "cpu" and (device.memory_stats() or {}).get("bytes_limit")
    return max(int(_DEVICE_SHARE * limit if limit else _CPU_BYTES) // each, 1)


def many(
    function: Callable[..., T],
    key: PRNGKeyArray,
    count: int,
    *arguments: object,
    at_once: int = 1,
    progress: Progress | None = None,
    **options: object,
) -> Iterator[T]:
    """Yield `function(fold_in(key, i), *arguments, **options)` for each i below `count`, in NumPy.

    The work is shared between this process's devices. On CPUs, batches don't depend on how many
    there are, so neither do the results. An accelerator takes as much at once as `at_once` lets it.

    Args:
        function: `synthesize`, or any other that takes a key first.
        at_once: The most that one device makes in one `vmap`. Leave it at 1 for a function that
            doesn't run under `vmap`. `batch_size` gives it for one that does.

    >>> import texjax
    >>> grey = np.full((16, 16, 1), 0.5)
    >>> [image.shape for image in many(texjax.synthesize, jax.random.key(0), 2, grey, (30, 50))]
    [(30, 50, 1), (30, 50, 1)]
    """
    check_counts(count=count, at_once=at_once)
    devices = jax.local_devices()
    fewest = _FEWEST_BATCHES if devices[0].platform == "cpu" else len(devices)
    # Batches are of one size, as the last is filled up.
    size = math.ceil(count / max(fewest, math.ceil(count / at_once)))
    batches, key = math.ceil(count / size), checked_key(key)
    devices = devices[:batches]
    shares, lock, abandoned = np.zeros(batches), threading.Lock(), threading.Event()

    parameters = inspect.signature(function).parameters.values()
    reports = any(each.name == "progress" or each.kind == each.VAR_KEYWORD for each in parameters)

    def make(batch: int, key: PRNGKeyArray, arguments: tuple, options: dict) -> list[T]:
        def report(done: float, total: float) -> None:
            if abandoned.is_set():
                raise _AbandonedError
            with lock:
                shares[batch] = done / total
                if progress is not None:
                    progress(float(shares.sum()), batches)

        def make_one(number: ArrayLike) -> T:
            hook = {"progress": report} if reports else {}
            return function(jax.random.fold_in(key, number), *arguments, **hook, **options)

        numbers = batch * size + np.arange(size)
        with explaining_memory(_REMEDY):
            made = jax.device_get(make_one(batch) if size == 1 else jax.vmap(make_one)(numbers))
        if not reports:
            report(1.0, 1.0)
        if size == 1:
            return [made]
        kept = range(min(size, count - batch * size))
        return [jax.tree.map(lambda x, i=i: x[i], made) for i in kept]

    def on_each_device() -> Iterator[list[T]]:
        inputs = [_moved((key, arguments, options), device) for device in devices]

        def make_there(batch: int) -> list[T]:
            with jax.default_device(devices[batch % len(devices)]):
                return make(batch, *inputs[batch % len(devices)])

        pool = ThreadPoolExecutor(len(devices))
        running: deque[Future[list[T]]] = deque()
        try:
            for batch in range(batches + len(devices)):
                finished = running.popleft().result() if batch >= len(devices) else []
                if batch < batches:
                    running.append(pool.submit(contextvars.copy_context().run, make_there, batch))
                yield finished
        finally:
            abandoned.set()
            pool.shutdown(wait=False)

    in_turn = (make(batch, key, arguments, options) for batch in range(batches))
    return (one for batch in (on_each_device() if len(devices) > 1 else in_turn) for one in batch)


def _moved(tree: T, device: jax.Device) -> T:
    """Its JAX arrays go to the device once, or a backbone would be sent there at every step."""

    def move(leaf: object) -> object:
        return jax.device_put(leaf, device) if isinstance(leaf, jax.Array) else leaf

    return jax.tree.map(move, tree)

"""Many results from one call, spread over the devices."""

import contextvars
import inspect
import math
import threading
from collections import deque
from collections.abc import Callable, Generator, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import nullcontext
from functools import partial
from itertools import islice
from typing import TypeVar

import jax
import numpy as np
from jaxtyping import ArrayLike, PRNGKeyArray

from texjax.errors import check_counts
from texjax.inputs.memory import explaining_memory
from texjax.inputs.methods import Settings, as_method
from texjax.ops.platforms import current
from texjax.runtime.keys import checked_key
from texjax.runtime.progress import Progress

T = TypeVar("T")

_FEWEST_BATCHES = 8  # one for each device of a large machine
_CPU_BYTES = 400_000_000  # a larger batch is no quicker there
_DEVICE_SHARE = 0.5  # of an accelerator's memory
_REMEDY = "Make fewer results or smaller ones, or give a neural method less memory."


def batch_size(
    shape: tuple[int, int], *, method: str | Settings = "patch", preset: str = "fast", maps: int = 0
) -> int:
    """Return how many results of `shape` are worth making at once, each with so many `maps`.

    It is what `--count` gives `many` as `at_once`. Transfers and edits count as "guided".
    On an accelerator, they fill half of its memory.

    >>> batch_size((512, 512)), batch_size((512, 512), method="gram")
    (12, 1)
    """
    method = as_method(method, method.preset if isinstance(method, Settings) else preset, None)
    each = method.bytes_per_pixel[method.preset] * (1 + maps) * max(math.prod(shape), 256**2)
    each += current().quilt_bytes * (method.preset in method.carrying_presets)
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
    devices, given = devices[:batches], (key, arguments, options)
    several = len(devices) > 1
    inputs = [_moved(given, device) for device in devices] if several else [given]
    parameters = inspect.signature(function).parameters.values()
    reports = any(each.name == "progress" or each.kind == each.VAR_KEYWORD for each in parameters)

    def make(batch: int, report: Progress) -> list[T]:
        key, arguments, options = inputs[batch % len(devices)]
        hook = {"progress": report} if reports else {}

        def make_one(number: ArrayLike) -> T:
            return function(jax.random.fold_in(key, number), *arguments, **hook, **options)

        numbers = batch * size + np.arange(size)
        there = jax.default_device(devices[batch % len(devices)]) if several else nullcontext()
        with there, explaining_memory(_REMEDY):
            made = jax.device_get(make_one(batch) if size == 1 else jax.vmap(make_one)(numbers))
        if size == 1:
            return [made]
        kept = range(min(size, count - batch * size))
        return [jax.tree.map(lambda x, i=i: x[i], made) for i in kept]

    return (one for batch in in_order(make, batches, len(devices), progress) for one in batch)


def in_order(
    work: Callable[[int, Progress], T],
    count: int,
    threads: int,
    progress: Progress | None,
    *,
    ahead: int | None = None,
) -> Generator[T, None, None]:
    """Yield `work(number, report)` for each number below `count`, from several threads.

    At most `ahead` results wait to be taken, and by default one for each thread. Once the caller
    stops taking them, each job ends at its next report.
    """
    shares, lock, abandoned = [0.0] * count, threading.Lock(), threading.Event()

    def report(number: int, done: float, total: float) -> None:
        if abandoned.is_set():
            raise InterruptedError
        with lock:
            shares[number] = done / total
            if progress is not None:
                progress(sum(shares), float(count))

    def run(number: int) -> T:
        result = work(number, partial(report, number))
        if shares[number] < 1:
            report(number, 1.0, 1.0)
        return result

    if threads == 1:
        yield from map(run, range(count))
        return
    pool = ThreadPoolExecutor(threads)
    jobs = (pool.submit(contextvars.copy_context().run, run, number) for number in range(count))
    try:
        running = deque(islice(jobs, ahead or threads))
        while running:
            result = running.popleft().result()
            running.extend(islice(jobs, 1))
            yield result
    finally:
        abandoned.set()
        pool.shutdown(wait=False, cancel_futures=True)


def _moved(tree: T, device: jax.Device) -> T:
    """Send a tree's JAX arrays to the device once. A backbone would go there at every step."""

    def move(leaf: object) -> object:
        return jax.device_put(leaf, device) if isinstance(leaf, jax.Array) else leaf

    return jax.tree.map(move, tree)

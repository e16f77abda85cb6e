"""Many results from one call, spread over the devices and the processes."""

import contextvars
import inspect
import math
import threading
from collections import deque
from collections.abc import Callable, Generator, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import nullcontext
from functools import partial
from itertools import islice
from typing import Literal, TypeVar

import jax
import numpy as np
from jaxtyping import ArrayLike, PRNGKeyArray

from texjax.arrays import Tree
from texjax.errors import check_counts
from texjax.inputs.memory import explaining_memory
from texjax.runtime.keys import checked_key, pick_leaves
from texjax.runtime.progress import Progress

T = TypeVar("T")

_FEWEST_BATCHES = 8  # on CPUs: one for each device of a large machine
_DEVICE_SHARE = 0.8  # of an accelerator's memory, since its allocator leaves gaps
_MOST_VALUES = 32 * 512 * 512 * 3  # in a batch of results. So many keep any accelerator busy.
_LARGEST_CONSTANT = 4096  # values in a NumPy array that is compiled into a batch's program
_REMEDY = "Make smaller results or fewer at once, or give a neural method less memory."


def many(
    function: Callable[..., T],
    key: PRNGKeyArray,
    count: int,
    *arguments: object,
    at_once: int | Literal["auto"] = 1,
    numbers: Sequence[int] | None = None,
    progress: Progress | None = None,
    **options: object,
) -> Iterator[T]:
    """Yield `function(fold_in(key, i), *arguments, **options)` for each i below `count`, in NumPy.

    The work is shared between this process's devices. Under `jax.distributed`, process p of P makes
    only i = p, p + P, and so on. On CPUs, no result depends on how many devices or processes there
    are.

    Args:
        function: `synthesize`, or any other that takes a key first.
        at_once: The most that one device makes in one `vmap`. Leave it at 1 for a function that
            doesn't run under `vmap`. With "auto", an accelerator compiles the batch by `jit`, and
            makes as many as that program has memory for. A CPU then makes one at a time.
        numbers: The values of i to make, in place of this process's share.

    >>> import texjax
    >>> grey = np.full((16, 16, 1), 0.5)
    >>> made = many(texjax.synthesize, jax.random.key(0), 2, grey, (30, 50), preset="fast")
    >>> [image.shape for image in made]
    [(30, 50, 1), (30, 50, 1)]
    """
    check_counts(count=count, at_once=1 if at_once == "auto" else at_once)
    wanted, program = np.array(own_share(count) if numbers is None else numbers, np.int32), None
    given = checked_key(key), arguments, options
    parameters = inspect.signature(function).parameters.values()
    reports = any(each.name == "progress" or each.kind == each.VAR_KEYWORD for each in parameters)

    def make_one(number: ArrayLike, given: Tree, report: Progress | None = None) -> T:
        key, arguments, options = given
        hook = {"progress": report} if report and reports else {}
        return function(jax.random.fold_in(key, number), *arguments, **hook, **options)

    if at_once == "auto":
        with explaining_memory(_REMEDY):
            size, program = fit_batch(make_one, given, count)
    else:
        size = _even(count, at_once)
    batches = [wanted[first : first + size] for first in range(0, len(wanted), size)]
    devices = jax.local_devices()[: max(len(batches), 1)]
    several = len(devices) > 1
    inputs = [_moved(given, device) for device in devices] if several else [given]

    def make(number: int, report: Progress) -> list[T]:
        batch, place = batches[number], number % len(devices)
        there = jax.default_device(devices[place]) if several else nullcontext()
        with there, explaining_memory(_REMEDY):
            if size == 1:
                return [jax.device_get(make_one(batch[0], inputs[place], report))]
            # The last batch is filled up, so that one program serves.
            full = np.resize(batch, size)
            eager = partial(make_one, given=inputs[place], report=report)
            made = jax.device_get(
                program(full, inputs[place]) if program else jax.vmap(eager)(full)
            )
        return [jax.tree.map(lambda x, i=i: x[i], made) for i in range(len(batch))]

    return (one for batch in in_order(make, len(batches), len(devices), progress) for one in batch)


def own_share(count: int, first: int = 0) -> range:
    """Deal `count` items out to the processes, after `first` others, and return this one's."""
    return range((jax.process_index() - first) % jax.process_count(), count, jax.process_count())


def batch_memory(count: int) -> float:
    """Return the bytes that a batch of `count` results may take, or 0 if they are made singly.

    A CPU is hardly quicker for a batch, and would have to compile it.
    """
    device = jax.local_devices()[0]
    if device.platform == "cpu" or count <= jax.device_count():
        return 0
    return _DEVICE_SHARE * (device.memory_stats() or {}).get("bytes_limit", 0)


def fit_batch(
    make_one: Callable[[ArrayLike, Tree], T], given: Tree, count: int
) -> tuple[int, Callable[[np.ndarray, Tree], T] | None]:
    """Return how many of `count` results to make at once, and the program that makes so many.

    The largest batch that is of use is compiled first. Only if XLA then says that it needs too much
    memory is a smaller one compiled. Single results have no such program.
    """
    if not (room := batch_memory(count)):
        return 1, None

    def is_argument(leaf: object) -> bool:
        large = isinstance(leaf, np.ndarray) and leaf.size > _LARGEST_CONSTANT
        return large or isinstance(leaf, jax.Array)

    arrays, rebuilt = pick_leaves(given, is_argument)

    @jax.jit
    def one(number: ArrayLike, arrays: list[jax.Array]) -> T:
        # In a context of its own, a command's call is one program, and not its stored parts.
        return contextvars.Context().run(make_one, number, rebuilt(arrays))

    values = sum(leaf.size for leaf in jax.tree.leaves(one.eval_shape(np.int32(0), arrays)))
    most, batch = _MOST_VALUES // values, jax.jit(jax.vmap(one, (0, None)))
    while (size := _even(count, max(most, 1))) > 1:
        used: Tree = batch.lower(np.zeros(size, np.int32), arrays).compile().memory_analysis()
        needed = used.temp_size_in_bytes + used.argument_size_in_bytes + used.output_size_in_bytes
        if needed <= room:
            return size, lambda numbers, given: batch(numbers, pick_leaves(given, is_argument)[0])
        most = int(size * room / needed)
    return 1, None


def _even(count: int, most: int) -> int:
    """Choose one size for all batches, of at most `most` results, which leaves no device idle."""
    fewest = _FEWEST_BATCHES if jax.local_devices()[0].platform == "cpu" else jax.device_count()
    return math.ceil(count / max(fewest, math.ceil(count / most)))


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

"""A result for each picture or material in a folder, under the same names in another."""

import contextvars
import os
import threading
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import numpy as np
from jaxtyping import PRNGKeyArray

from texjax.arrays import Pixels
from texjax.errors import InputError, check_counts
from texjax.inputs.materials import Material, unpack
from texjax.io.files import PathLike
from texjax.io.folders import MaterialFiles, find_materials
from texjax.io.input_files import InputFiles
from texjax.io.output_files import OutputFolder
from texjax.runtime.batches import many
from texjax.runtime.keys import checked_key
from texjax.runtime.progress import Progress

Outcome = list[str] | InputError  # the files that were written, or why none were


def process_folder(
    function: Callable[..., Pixels | Material],
    key: PRNGKeyArray,
    sources: PathLike | Iterable[PathLike],
    folder: PathLike,
    *,
    alpha: str = "transparency",
    threads: int = 1,
    progress: Progress | None = None,
) -> dict[str, Outcome]:
    """Write `function(key, image)` into `folder`, for each picture or material in `sources`.

    A material's files are known by their usual suffixes, and go to `function` as a `Material`.
    Results keep their inputs' names and subfolders. Each gets the first key that `many` would give.

    Args:
        function: `synthesize`, `seamless`, or any other that takes a key and an image.
        sources: Folders, files, or one of either.
        alpha: "data" reads a fourth channel even where it is opaque, or is said not to be alpha.
        threads: How many are worked on at once. On a CPU, patch synthesis gains from one a core.

    Returns:
        For each picture, or material's colour, the files that were written or the `InputError` that
        stopped it. One that fails doesn't stop the others.
    """
    check_counts(threads=threads)
    found = find_materials([sources] if isinstance(sources, str | os.PathLike) else sources, folder)
    key, destination = checked_key(key), OutputFolder(folder, found)

    def make(files: MaterialFiles, report: Progress) -> list[str]:
        inputs = InputFiles()
        photo = inputs.exemplars([files.colour], files.maps, alpha)
        (result,) = many(function, key, 1, photo.subject, progress=report)
        colour = np.asarray(unpack(result).colour)
        outputs = destination.files(files, 1, photo._replace(images=[colour]))
        outputs.check((len(colour), colour.shape[1]), inputs)
        return list(outputs.write([result]))

    return {each.colour: outcome for each, outcome in for_each(make, found, threads, progress)}


def for_each(
    make: Callable[[MaterialFiles, Progress], list[str]],
    found: Sequence[MaterialFiles],
    threads: int,
    progress: Progress | None,
) -> Iterator[tuple[MaterialFiles, Outcome]]:
    """In order, though the threads work ahead."""
    shares, lock, abandoned = [0.0] * len(found), threading.Lock(), threading.Event()

    def report(number: int, done: float, total: float) -> None:
        if abandoned.is_set():
            raise InterruptedError
        with lock:
            shares[number] = done / total
            if progress is not None:
                progress(sum(shares), float(len(found)))

    def attempt(number: int) -> Outcome:
        outcome: Outcome
        try:
            outcome = make(found[number], partial(report, number))
        except InputError as error:
            outcome = error.with_traceback(None)  # which would keep its pictures in memory
        report(number, 1.0, 1.0)
        return outcome

    if threads == 1:
        yield from zip(found, map(attempt, range(len(found))), strict=True)
        return
    pool = ThreadPoolExecutor(threads)
    try:
        jobs = [pool.submit(contextvars.copy_context().run, attempt, n) for n in range(len(found))]
        yield from zip(found, (job.result() for job in jobs), strict=True)
    finally:
        abandoned.set()
        pool.shutdown(wait=False, cancel_futures=True)

"""Writing results to files: several from one picture, or some for each picture in a folder."""

import math
import os
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import closing
from typing import TYPE_CHECKING

import jax
import numpy as np
from jaxtyping import PRNGKeyArray

from texjax.arrays import Pixels
from texjax.errors import InputError, check_counts
from texjax.inputs.materials import Material, unpack
from texjax.inputs.requests import Request
from texjax.io.files import PathLike
from texjax.io.folders import MaterialFiles, find_materials
from texjax.io.input_files import InputFiles
from texjax.io.output_files import OutputFiles, OutputFolder
from texjax.io.programs import precompile
from texjax.runtime.batches import batch_memory, in_order, many, own_share
from texjax.runtime.keys import checked_key
from texjax.runtime.progress import Progress
from texjax.synthesis.exemplars import prepare
from texjax.synthesis.joining import joined_tiles

if TYPE_CHECKING:
    from texjax.networks.backbone import Backbone


_REHEARSED = 2048**2  # pixels. Tracing ahead keeps a copy of the exemplar, so a larger one isn't.

Outcome = list[str] | InputError  # the files that were written, or why none were


def make_files(
    make: Callable[..., Pixels | Material],
    seed: int,
    subject: object,
    outputs: OutputFiles,
    request: Request | None,
    progress: Progress,
    place: int | None = None,
    **networks: "Backbone | None",
) -> Iterator[str]:
    """Write `make(key, subject, **networks)` for each of `outputs`, and yield each file's path.

    With a `request`, `make` is given the subject as `prepare` leaves it, and may run in batches.
    `networks` are not bound into `make`, so that `many` can send them to each device once. Of
    several processes, each makes what is missing of its share. In a folder, `place` counts the
    earlier subjects. Results are then made singly, as a batch's program suits only one exemplar.
    """
    key, count = jax.random.key(seed), len(outputs.numbers)
    if not (numbers := outputs.missing(own_share(count, (place or 0) * count))):
        return iter(())
    batched = request is not None and place is None and batch_memory(count) > 0
    if request is not None:
        subject, method = prepare(subject, request), request.options.method
        if request.options.joined:
            return outputs.write(joined_tiles(key, subject, numbers, progress), numbers)
        small = max(map(math.prod, request.exemplar_shapes)) <= _REHEARSED
        if not method.neural and method.preset != "paper" and small and not batched:
            kind = request.shape, request.options.tile, method.preset
            precompile(kind, lambda key: make(key, subject), key)
    made = many(
        make,
        key,
        count,
        subject,
        at_once="auto" if batched else 1,
        numbers=numbers,
        progress=progress,
        **networks,
    )
    return outputs.write(made, numbers)


def process_folder(
    function: Callable[..., Pixels | Material],
    key: PRNGKeyArray,
    sources: PathLike | Iterable[PathLike],
    folder: PathLike,
    *,
    alpha: str = "transparency",
    threads: int = 1,
    overwrite: bool = False,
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
        overwrite: Replaces files in `folder` that texjax didn't make, which are otherwise refused.

    Returns:
        For each picture, or material's colour, the files that were written or the `InputError` that
        stopped it. One that fails doesn't stop the others.
    """
    check_counts(threads=threads)
    found = find_materials([sources] if isinstance(sources, str | os.PathLike) else sources, folder)
    key, destination = checked_key(key), OutputFolder(folder, found, 1, overwrite)

    def make(files: MaterialFiles, report: Progress) -> list[str]:
        inputs = InputFiles()
        photo = inputs.exemplars([files.colour], files.maps, alpha)
        (result,) = many(function, key, 1, photo.subject, numbers=[0], progress=report)
        colour = np.asarray(unpack(result).colour)
        outputs = destination.files(files, photo._replace(images=[colour]))
        outputs.check((len(colour), colour.shape[1]), inputs)
        return list(outputs.write([result]))

    return {each.colour: outcome for each, outcome in for_each(make, found, threads, progress)}


def for_each(
    make: Callable[[MaterialFiles, Progress], list[str]],
    found: Sequence[MaterialFiles],
    threads: int,
    progress: Progress | None,
) -> Iterator[tuple[MaterialFiles, Outcome]]:
    """Yield each material with its outcome, in order, though the threads work ahead."""

    def attempt(number: int, report: Progress) -> Outcome:
        try:
            return make(found[number], report)
        except InputError as error:
            return error.with_traceback(None)  # which would keep its pictures in memory

    outcomes = in_order(attempt, len(found), threads, progress, ahead=len(found))
    with closing(outcomes):
        yield from zip(found, outcomes, strict=True)

"""From a front door to the files of its results, for the commands and the page alike."""

from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING

import jax

from texjax.arrays import Pixels
from texjax.inputs.materials import Material
from texjax.inputs.requests import Request
from texjax.io.output_files import OutputFiles
from texjax.io.programs import precompile
from texjax.runtime.batches import batch_size, many
from texjax.runtime.progress import Progress
from texjax.synthesis.feasibility import check_feasible

if TYPE_CHECKING:
    from texjax.networks.backbone import Backbone


def make_files(
    make: Callable[..., Pixels | Material],
    seed: int,
    subject: object,
    outputs: OutputFiles,
    request: Request | None,
    progress: Progress,
    **networks: "Backbone | None",
) -> Iterator[str]:
    """Write `make(key, subject, **networks)` for each of `outputs`, and yield each file's path.

    With a `request`, they are made in batches. `networks` are not bound into `make`, so that
    `many` can send them to each device once.
    """
    key, count, at_once = jax.random.key(seed), len(outputs.numbers), 1
    if request is not None:
        check_feasible(subject, request)  # here, where the files' names are known
        method, preset, maps = request.options.method, request.options.preset, len(outputs.maps)
        at_once = batch_size(request.shape, method=method, preset=preset, maps=maps)
        precompile(request, make, key, subject)
    made = many(make, key, count, subject, at_once=at_once, progress=progress, **networks)
    return outputs.write(made)

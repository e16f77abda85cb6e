"""Carrying out a command on one picture, or on each picture and material of a folder."""

import math
import os
import threading
from collections.abc import Callable, Mapping, Sequence
from contextlib import nullcontext
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

import texjax
from texjax.arrays import Pixels, Shape
from texjax.cli import files, terminal
from texjax.errors import InputError
from texjax.inputs.materials import Material
from texjax.inputs.pairs import Pair
from texjax.inputs.requests import Request
from texjax.io.engines import GLB
from texjax.io.folders import MaterialFiles, find_materials
from texjax.io.image_writing import can_write
from texjax.io.input_files import Exemplars
from texjax.io.output_files import OutputFiles, OutputFolder

if TYPE_CHECKING:
    from texjax.runtime.progress import Progress

_MOST_THREADS = 4
_LARGE = 2048**2  # pixels. Larger results take turns, to bound the memory.
# These say where a job runs and finds its files, so they may differ when it is taken up again.
_PLACES = "coordinator", "processes", "process", "exemplars", "image", "more", "output", "overwrite"

Make = Callable[..., Pixels | Material]  # a front door, which still lacks its key and its picture


class Job(NamedTuple):
    """One picture, material or blend that has passed its checks."""

    bind: Callable[[], Make]  # it imports JAX, which waits until the outputs are checked too
    photo: Exemplars
    shape: Shape
    request: Request | None = None
    opaque: bool = False  # as in `OutputFiles`
    retouched: bool = False
    pair: Pair | None = None  # which takes the photo's place, and has requests of its own
    kind: Callable[..., OutputFiles] = OutputFiles

    @property
    def subject(self) -> object:
        return self.pair or self.photo.subject


class Results(NamedTuple):
    """The flags that say where results go, how many there are, and which network they need."""

    output: str
    seed: int
    each: int  # results for each input
    overwrite: bool
    flags: Mapping[str, object]  # all of the command's
    neural: bool = False
    backbone: str | None = None
    weights: str | None = None
    keep_location: bool = False
    finished: bool = False  # whether they are materials for an engine
    paired: bool = False  # whether all the pictures go into one result

    def inputs(self) -> files.Inputs:
        return files.Inputs(self.weights, keep_location=self.keep_location)

    def settings(self, label: str) -> str:
        """Describe the job, so that it is known when it is taken up again."""
        flags = sorted(flag for flag in self.flags.items() if flag[0] not in _PLACES)
        return f"{texjax.__version__} {label} {flags}"


Plan = Callable[[files.Inputs, Sequence[str], Sequence[str]], Job]  # from pictures and their maps


def run(label: str, plan: Plan, pictures: list[str], maps: list[str] | None, to: Results) -> None:
    """Write and print the results: to one file, or to a folder if `-o` names one."""
    if to.finished and Path(to.output).suffix.lower() != GLB:
        if can_write(Path(to.output).suffix) and not os.path.isdir(to.output):  # noqa: PTH112
            raise InputError(
                f"a material is several pictures. Give a folder, as in -o "
                f"{Path(to.output).with_suffix('')}/, or one file whose name ends in {GLB}."
            )
        return _run_on_each(label, plan, pictures, maps or [], to)
    if not to.finished and _wants_folder([] if to.paired else pictures, to.output):
        return _run_on_each(label, plan, pictures, maps or [], to)
    files.check_result_flags("a.png" if to.finished else to.output, to.seed, to.each)
    inputs = to.inputs()
    job = plan(inputs, pictures, maps or [])
    outputs = job.kind(to.output, to.each, job.photo, opaque=job.opaque, retouched=job.retouched)
    outputs.check(job.shape, inputs)
    if to.flags.get("coordinator"):
        outputs.keep_receipts(to.settings(label), inputs)
    if len(job.photo.images) > 1 and not to.paired:
        terminal.say(
            f"note: {to.output} is one blend of {len(pictures)} exemplars. For a result from each, "
            "give a folder, as in -o results/"
        )
    networks = {"backbone": files.load_backbone(to.backbone, to.weights)} if to.neural else {}
    files.write_results(label, job.bind(), to.seed, job.subject, outputs, job.request, **networks)


def only(pictures: Sequence[str]) -> Sequence[str]:
    """For a command that doesn't blend."""
    if len(pictures) > 1:
        raise InputError(
            f"there are {len(pictures)} pictures, and -o names one file. Give a folder, as in "
            "-o results/"
        )
    return pictures


def _wants_folder(pictures: list[str], output: str) -> bool:
    if output.endswith(("/", os.sep)) or os.path.isdir(output):  # noqa: PTH112
        return True
    folders = [each for each in pictures if os.path.isdir(files.located(each))]  # noqa: PTH112
    if folders and Path(output).suffix:
        raise InputError(
            f"{folders[0]} is a folder. Name a picture in it, or give a folder for the results, as "
            "in -o results/"
        )
    return bool(folders)


def _run_on_each(label: str, plan: Plan, pictures: list[str], maps: list[str], to: Results) -> None:
    files.check_seed_and_count(to.seed, to.each)
    sources = [each if os.path.isdir(each) else files.located(each) for each in pictures]  # noqa: PTH112
    found = find_materials(sources[: 1 if to.paired else None], to.output, to.finished)
    if maps and len(found) > 1:
        raise InputError("--maps belong to one exemplar. Leave them out: each one's are found.")
    found = [each._replace(maps=(*each.maps, *maps)) for each in found]
    folder = OutputFolder(to.output, found, to.each, to.overwrite, to.finished)
    for each in (each for each in found if each.maps):
        names = ", ".join(Path(name).name for name in each.maps)
        terminal.say(f"note: {each.colour} has the maps {names}")
    networks = {"backbone": files.load_backbone(to.backbone, to.weights)} if to.neural else {}

    from texjax.runtime.batches import own_share
    from texjax.runtime.devices import cores_for_threads
    from texjax.synthesis.folders import for_each, make_files

    # Pictures whose results could have one name go to one process, which can then refuse them.
    stems: dict[tuple[object, str], int] = {}
    places = {
        each: stems.setdefault((each.subfolder, Path(each.colour).stem.casefold()), len(stems))
        for each in found
    }
    found = [each for each in found if own_share(to.each, places[each] * to.each)]
    in_turn, failures = threading.Lock(), 0

    def make(material: MaterialFiles, report: "Progress") -> list[str]:
        inputs = to.inputs()
        job = plan(inputs, *((pictures, maps) if to.paired else ([material.colour], material.maps)))
        outputs = folder.files(
            material, job.photo, opaque=job.opaque, retouched=job.retouched, kind=job.kind
        )
        outputs.check(job.shape, inputs)
        outputs.keep_receipts(to.settings(label), inputs)
        write = partial(make_files, job.bind(), to.seed, job.subject, outputs, job.request)
        with in_turn if math.prod(job.shape) > _LARGE else nullcontext():
            return list(write(report, places[material], **networks))

    threads = 1 if to.neural else min(cores_for_threads(), _MOST_THREADS)
    with terminal.working(label) as report:
        for material, outcome in for_each(make, found, threads, report):
            if isinstance(outcome, InputError):
                failures += 1
                named = material.colour in str(outcome)
                terminal.say(f"error: {'' if named else material.colour + ': '}{outcome}")
            elif outcome:
                print(*outcome, sep="\n", flush=True)
    if failures:
        raise InputError(
            f"{failures} of {len(found)} failed, and {len(found) - failures} are done."
        )

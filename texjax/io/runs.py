"""What training stores: a generator's file, and a run's checkpoints and lock.

A generator is one safetensors file, with its settings as JSON. Both formats have one version.
"""

import json
import logging
import os
import re
import sys
import tempfile
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from texjax.arrays import Tree
from texjax.errors import InputError
from texjax.io.files import PathLike, whole_file
from texjax.io.tensors import blaming, open_safetensors
from texjax.io.trees import NewerFormatError, check_version, checksum, flatten, unflatten

if TYPE_CHECKING:
    from orbax.checkpoint import CheckpointManager

VERSION = 3
GENERATOR = "generator.safetensors"

_RUN_FORMAT, _GENERATOR_FORMAT = "texjax-run", "texjax-generator"
_RENAMED_IN_3 = {  # constants
    "prices": "potentials",
    "heights": "amplitudes",
    "usual": "root_mean",
    "range": "root_deviation",
    "middle": "form_mean",
    "contrast": "form_deviation",
    "strength": "edge_strength",
}
_CHECKPOINTS = "checkpoints"
_LOCK = ".lock"
_KEPT = 2
# In what Orbax and its store raise for a file that is missing, cut or altered.
_SIGNS_OF_DAMAGE = (
    "checksum|Zstd|DATA_LOSS|NOT_FOUND|OUT_OF_RANGE|FileNotFound|DecodeError|KeyError|Invalid JSON"
)
# Orbax finishes a checkpoint by renaming its folder, which gcsfuse must be told to allow.
_MOUNTING = {"gs": "gcsfuse --implicit-dirs --rename-dir-limit 1000", "s3": "s3fs"}


class Checkpoint(NamedTuple):
    """A run at one step: its settings, as JSON, and its nested arrays."""

    step: int
    settings: Tree
    arrays: Tree


def check_local(path: PathLike) -> None:
    """Refuse an address such as gs://bucket/run, of which `Path` would make a folder named gs:."""
    if found := re.match(r"([a-zA-Z][a-zA-Z0-9+.-]+):[/\\]+([^/\\]*)", os.fspath(path)):
        scheme, bucket = found[1].lower(), found[2] or "BUCKET"
        tool = _MOUNTING.get(scheme)
        how = f", as `{tool} {bucket} FOLDER` does," if tool else ""
        raise InputError(
            f"{path} is an address, and texjax reads and writes only files. "
            f"Mount it{how} and give a path in that folder."
        )


def write_generator(path: PathLike, settings: Tree, tree: Tree) -> None:
    """Write the file whole or not at all, with a checksum."""
    from safetensors.numpy import save

    tensors = flatten(tree)
    metadata = {"format": _GENERATOR_FORMAT, "version": str(VERSION)}
    metadata |= {"settings": json.dumps(settings), "crc32": checksum(tensors, settings)}
    with whole_file(path) as scratch:
        scratch.write_bytes(save(tensors, metadata))


def read_generator(path: Path) -> tuple[Tree, Tree]:
    """Read the settings and arrays. No other kind of file is opened, so nothing is unpickled."""
    with open_safetensors(path, "is not a generator, or is cut short or damaged") as file:
        if file.metadata.get("format") != _GENERATOR_FORMAT:
            raise InputError(f"{path} is not a generator. Give a run that texjax train made.")
        check_version(path, file.metadata.get("version"), VERSION)
        with blaming(path):
            tensors = {name: file.fetch(name) for name in file.shapes}
            settings = json.loads(file.metadata["settings"])
    if checksum(tensors, settings) != file.metadata.get("crc32"):
        raise InputError(f"{path} is damaged: its checksum does not match.")
    return _migrated(file.metadata.get("version"), settings, unflatten(tensors))


@contextmanager
def holding(folder: PathLike) -> Iterator[None]:
    """Make the folder if need be, and keep other trainers out. A killed one leaves no lock."""
    from filelock import FileLock, Timeout

    path = Path(folder)
    try:
        if path.exists() and not path.is_dir():
            raise InputError(f"{folder} is a file. Name a folder for the run.")
        names = {entry.name for entry in path.iterdir()} if path.is_dir() else set()
        if names - {_LOCK} and _CHECKPOINTS not in names:
            raise InputError(f"{folder} is not a run, and is not empty. Choose another folder.")
        path.mkdir(parents=True, exist_ok=True)
        lock = FileLock(path / _LOCK, timeout=0)
        lock.acquire()
    except Timeout:
        raise InputError(f"{folder} is being trained already. Stop that trainer first.") from None
    except OSError as error:
        raise InputError(
            f"can't write {folder}: {error.strerror}. Choose another place."
        ) from error
    try:
        yield
    finally:
        lock.release()


def read_latest(folder: PathLike) -> Checkpoint | None:
    """Read the last checkpoint, if the run has been started. It changes nothing."""
    root = Path(folder, _CHECKPOINTS)
    try:
        entries = list(root.iterdir()) if root.is_dir() else []
        steps = sorted(int(e.name) for e in entries if e.name.isdecimal() and e.is_dir())
    except OSError as error:
        raise InputError(f"can't read {root}: {error.strerror}. Check its permissions.") from error
    if not steps:
        if Path(folder, GENERATOR).exists():
            raise InputError(f"{folder} has lost its checkpoints. Choose another folder.")
        return None
    import orbax.checkpoint as ocp

    try:
        with _manager(root, writing=False) as manager:

            def restore(item: str, how: ocp.args.CheckpointArgs) -> Tree:
                return manager.restore(steps[-1], args=ocp.args.Composite(**{item: how}))[item]

            record = restore("settings", ocp.args.JsonRestore())
            check_version(folder, record["version"], VERSION)
            stored = restore("state", ocp.args.StandardRestore())
        tensors = {name: np.asarray(array) for name, array in stored.items()}
        tensors |= {name: np.zeros(shape, np.float32) for name, shape in record["empty"].items()}
        if record["crc32"] != checksum(tensors, record["settings"]):
            raise ValueError("the checksum does not match")
    except (NewerFormatError, MemoryError):
        raise
    except Exception as error:  # Orbax and its stores fail in many ways
        raise InputError(_why_unreadable(root, steps, error)) from error
    settings, arrays = _migrated(record["version"], record["settings"], unflatten(tensors))
    return Checkpoint(steps[-1], settings, arrays)


def _why_unreadable(root: Path, steps: list[int], error: Exception) -> str:
    """Call the last checkpoint damaged only if its files can be read, and are themselves wrong."""
    last, reason = root / str(steps[-1]), f"{type(error).__name__}: {error}"
    try:
        for path in last, *last.rglob("*"):
            os.listdir(path) if path.is_dir() else path.open("rb").close()  # noqa: PTH208
    except OSError as denied:
        return f"can't read {denied.filename}: {denied.strerror}. Mend that, and run this again."
    if not re.search(_SIGNS_OF_DAMAGE, reason):
        return f"can't read {last}: {reason.splitlines()[0]:.200}. It may be sound, so keep it."
    way_out = f"Remove it to go on from step {steps[-2]}" if steps[1:] else "Start a new run"
    return f"{last} is damaged. {way_out}."


def write_checkpoint(folder: PathLike, checkpoint: Checkpoint) -> None:
    """Write it whole or not at all. An older one goes only once this is in place."""
    import orbax.checkpoint as ocp

    step, settings, arrays = checkpoint
    tensors, root = flatten(arrays), Path(folder, _CHECKPOINTS)
    record = {"format": _RUN_FORMAT, "version": VERSION, "settings": settings}
    record |= {"crc32": checksum(tensors, settings)}
    record |= {"empty": {name: array.shape for name, array in tensors.items() if not array.size}}
    state = ocp.args.StandardSave({name: array for name, array in tensors.items() if array.size})
    try:
        root.mkdir(exist_ok=True)
        with _manager(root, writing=True) as manager:
            both = ocp.args.Composite(state=state, settings=ocp.args.JsonSave(record))
            if not manager.save(step, args=both, force=True):
                raise OSError(f"step {step} was not saved")
    except (OSError, ValueError) as error:
        reason = getattr(error, "strerror", None) or str(error).splitlines()[0][:200]
        raise InputError(f"can't write a checkpoint in {folder}: {reason}.") from error
    for leftover in Path(folder).rglob(".texjax-*.part"):  # of a trainer that was killed
        with suppress(OSError):
            leftover.unlink()


def _migrated(version: object, settings: Tree, arrays: Tree) -> tuple[Tree, Tree]:
    """Bring the settings and arrays of a generator or a checkpoint up to today's format."""
    if str(version) == "1":  # which didn't record a run's objective, and padded expand otherwise
        model = settings["model"]
        edged = (model["name"], model["preset"]) == ("expand", "paper")
        settings |= {"model": model | {"padding": "edge"} if edged else model, "objective": None}
    if str(version) in ("1", "2"):
        arrays["constants"] = {_RENAMED_IN_3.get(k, k): v for k, v in arrays["constants"].items()}
    return settings, arrays


@contextmanager
def _manager(root: Path, *, writing: bool) -> Iterator["CheckpointManager"]:
    """Open Orbax's manager. Every process holds the whole state, so none waits for another."""
    import jax
    import orbax.checkpoint as ocp

    log = logging.getLogger("absl")
    level, hook = log.level, sys.unraisablehook
    log.setLevel(logging.CRITICAL)  # it warns of what is intended here, and repeats what is raised
    try:
        own = jax.process_index()
        options = ocp.CheckpointManagerOptions(
            read_only=not writing,
            create=False,
            max_to_keep=_KEPT if writing else None,
            cleanup_tmp_directories=writing,
            enable_async_checkpointing=False,
            multiprocessing_options=ocp.options.MultiprocessingOptions(own, {own}, f"texjax-{own}"),
        )
        with _plainly_named(root) as path, ocp.CheckpointManager(path, options=options) as manager:
            sys.unraisablehook = lambda _: None
            yield manager
    except Exception:
        time.sleep(0.5)  # once one read has failed, each of the others would print a traceback
        raise
    finally:
        log.setLevel(level)
        sys.unraisablehook = hook


@contextmanager
def _plainly_named(folder: Path) -> Iterator[str]:
    """Give a name with no [, * or ?, with which Orbax would save what it can't restore."""
    path = os.path.realpath(folder)
    if not set(path) & set("[*?"):
        yield path
        return
    with tempfile.TemporaryDirectory() as scratch:
        link = Path(scratch, _CHECKPOINTS)
        link.symlink_to(path, target_is_directory=True)
        yield str(link)

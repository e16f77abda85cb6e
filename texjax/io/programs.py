"""Keeping traced and compiled programs on disk, so that a command starts quickly."""

import glob
import hashlib
import logging
import re
import threading
import warnings
import zlib
from collections.abc import Callable, Hashable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from pathlib import Path
from typing import Any

import jax
import jax.export

from texjax.errors import InputError
from texjax.io.files import cache_folder, check_writable, whole_file
from texjax.ops import staging
from texjax.ops.platforms import for_this_platform
from texjax.ops.staging import Flat

_DIGEST_BYTES = 32
_KEPT = 64  # programs in memory, for each device
# XLA's older CPU code generator compiles many small kernels a third sooner, and they run as fast.
_QUICK_COMPILE = {"xla_cpu_use_fusion_emitters": False}
_CACHE_ERROR = r"Error (reading|writing) persistent compilation cache entry for '(.*?)'"

_precompiling = ContextVar("precompiling", default=False)


class ProgramStore:
    """A `staging.Store` that keeps each program as a `jax.export` file, after its SHA-256.

    The files only save time: one that is missing, damaged or can't be written is made again.
    """

    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self.programs: dict[tuple[str, jax.Device], tuple[jax.export.Exported, Future[Flat]]] = {}
        self.precompiled: set[Hashable] = set()
        self.compilers = ThreadPoolExecutor(3)
        self.lock = threading.Lock()
        sources = sorted(Path(__file__).parents[1].rglob("*.py"))
        code = hashlib.sha256(b"".join(path.read_bytes() for path in sources)).hexdigest()
        settings = sorted(item for item in jax.config.values.items() if "cache" not in item[0])
        self.setting = f"{code} {jax.__version__} {jax.default_backend()} {settings}"

    def __call__(
        self, name: str, function: Flat, arrays: list[jax.Array]
    ) -> list[jax.Array] | None:
        if not _precompiling.get() and any(isinstance(array, jax.core.Tracer) for array in arrays):
            return None
        shapes = [jax.ShapeDtypeStruct(array.shape, array.dtype) for array in arrays]
        name += str(shapes)
        device = jax.config.values["jax_default_device"] or jax.local_devices()[0]
        with self.lock:
            if (program := self.programs.pop((name, device), None)) is None:
                exported = self._export(name, function, shapes)
                lowered = jax.jit(exported.call).lower(*shapes)
                program = exported, self.compilers.submit(_compile, lowered)
            self.programs[name, device] = program  # last, as the most recently used
            if len(self.programs) > _KEPT * jax.local_device_count():
                del self.programs[next(iter(self.programs))]
        exported, compiled = program
        return exported.call(*arrays) if _precompiling.get() else compiled.result()(*arrays)

    def _export(
        self, name: str, function: Flat, shapes: list[jax.ShapeDtypeStruct]
    ) -> jax.export.Exported:
        path = self.folder / f"{hashlib.sha256((name + self.setting).encode()).hexdigest()}.export"
        try:
            stored = path.read_bytes()
        except OSError:
            stored = b""
        digest, program = stored[:_DIGEST_BYTES], stored[_DIGEST_BYTES:]
        if hashlib.sha256(program).digest() != digest:
            with for_this_platform():
                program = bytes(jax.export.export(jax.jit(function))(*shapes).serialize())
            with suppress(InputError), whole_file(path) as scratch:
                scratch.write_bytes(hashlib.sha256(program).digest() + program)
        # A new program goes through its bytes too, so that JAX's cache knows it the next time.
        return jax.export.deserialize(bytearray(program))


@contextmanager
def cached_programs() -> Iterator[ProgramStore]:
    """Turn on JAX's compilation cache for good, and ours within the block, unless it is on."""
    if isinstance(outer := staging.in_use(), ProgramStore):
        yield outer
        return
    folder = cache_folder() / "programs"
    with suppress(OSError, InputError):
        folder.mkdir(parents=True, exist_ok=True)
        check_writable(folder / "probe")
        if jax.config.values["jax_compilation_cache_dir"] is None:
            jax.config.update("jax_compilation_cache_dir", str(folder))
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    store = ProgramStore(folder)
    with staging.using(store), _removing_cut_entries():
        yield store


def precompile(kind: Hashable, function: Callable[..., object], *arguments: object) -> None:
    """Trace `function`, so that its parts compile side by side: once for each `kind` of job."""
    with cached_programs() as store:
        if kind in store.precompiled:
            return
        store.precompiled.add(kind)
        token = _precompiling.set(True)
        try:
            jax.eval_shape(function, *arguments)
        finally:
            _precompiling.reset(token)


@contextmanager
def _removing_cut_entries() -> Iterator[None]:
    """JAX writes its cache's entries in place, and never replaces one that a full disk has cut.

    Its warning is the only sign. Once the entry is gone, it is written again.
    """
    show = warnings.showwarning

    def mend(message: Warning | str, *details: Any, **named: Any) -> None:
        if not (match := re.match(_CACHE_ERROR, str(message))):
            return show(message, *details, **named)
        folder = jax.config.values["jax_compilation_cache_dir"]
        for path in Path(folder).glob(f"{glob.escape(match[2])}-*-cache"):
            with suppress(OSError):
                if not _is_whole(path.read_bytes()):
                    path.unlink()
        if match[1] == "writing":
            logging.getLogger("texjax").warning(
                "can't keep compiled code in %s, so the next run compiles it again. "
                "Is the disk full?",
                folder,
            )

    with warnings.catch_warnings():
        warnings.filterwarnings("always", _CACHE_ERROR)
        warnings.showwarning = mend
        yield


def _is_whole(entry: bytes) -> bool:
    """JAX compresses with Zstandard where it can, and otherwise with zlib."""
    import imagecodecs

    try:
        decode = imagecodecs.zstd_decode if imagecodecs.zstd_check(entry) else zlib.decompress
        return bool(decode(entry))
    except (zlib.error, RuntimeError, ValueError):
        return False


def _compile(lowered: jax.stages.Lowered) -> Flat:
    try:
        return lowered.compile(dict(_QUICK_COMPILE))
    except jax.errors.JaxRuntimeError:  # this XLA has no such option
        return lowered.compile()

"""Keeping traced and compiled programs on disk, so that a command starts quickly."""

import hashlib
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from pathlib import Path

import jax
import jax.export

from texjax.errors import InputError
from texjax.inputs.requests import Request
from texjax.io.files import cache_folder, check_writable, whole_file
from texjax.ops import staging
from texjax.ops.staging import Flat

_DIGEST_BYTES = 32
# XLA's older CPU code generator compiles many small kernels a third sooner, and they run as fast.
_QUICK_COMPILE = {"xla_cpu_use_fusion_emitters": False}

_precompiling = ContextVar("precompiling", default=False)


class ProgramStore:
    """A `staging.Store` that keeps each program as a `jax.export` file, after its SHA-256.

    The files only save time: one that is missing, damaged or can't be written is made again.
    """

    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self.programs: dict[tuple[str, jax.Device], tuple[jax.export.Exported, Future[Flat]]] = {}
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
            if (name, device) not in self.programs:
                exported = self._export(name, function, shapes)
                lowered = jax.jit(exported.call).lower(*shapes)
                self.programs[name, device] = exported, self.compilers.submit(_compile, lowered)
        exported, compiled = self.programs[name, device]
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
    with staging.using(store):
        yield store


def precompile(request: Request, function: Callable[..., object], *arguments: object) -> None:
    """Trace `function`, which carries out `request`, so that its stages compile side by side.

    Only fast patch synthesis with no tiling is traced. The others compile as they run.
    """
    if request.limits.neural or request.options.preset != "fast" or request.options.tile:
        return
    with cached_programs():
        token = _precompiling.set(True)
        try:
            jax.eval_shape(function, *arguments)
        finally:
            _precompiling.reset(token)


def _compile(lowered: jax.stages.Lowered) -> Flat:
    try:
        return lowered.compile(dict(_QUICK_COMPILE))
    except jax.errors.JaxRuntimeError:  # this XLA has no such option
        return lowered.compile()

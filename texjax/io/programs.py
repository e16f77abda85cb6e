"""Keeping traced and compiled programs on disk, so that a command starts quickly.

JAX's own cache spares compilation but not tracing, which is half of a short command's time.
"""

import glob
import hashlib
import logging
import pkgutil
import re
import threading
import warnings
import zlib
from collections.abc import Callable, Hashable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import jax
import jax.export

from texjax.arrays import Tree
from texjax.errors import InputError
from texjax.inputs.tracing import is_traced, is_tracer
from texjax.io.files import cache_folder, check_writable, whole_file
from texjax.ops.driver import Static, apply
from texjax.runtime import stepwise

_DIGEST_BYTES = 32
_KEPT = 64  # programs in memory, for each device
# XLA's older CPU code generator compiles many small kernels a third sooner, and they run as fast.
_QUICK_COMPILE = {"xla_cpu_use_fusion_emitters": False}
_CACHE_ERROR = r"Error (reading|writing) persistent compilation cache entry for '(.*?)'"

Program = Callable[..., Tree]


class ProgramStore:
    """Keeps each of a driver's programs as a `jax.export` file, after its SHA-256.

    The files only save time: one that is missing, damaged or can't be written is made again.
    """

    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self.programs: dict[
            tuple[str, jax.Device], tuple[jax.export.Exported, Future[Program]]
        ] = {}
        self.precompiled: set[Hashable] = set()
        self.compilers = ThreadPoolExecutor(3)
        self.lock = threading.Lock()
        sources = sorted(Path(__file__).parents[1].rglob("*.py"))
        code = hashlib.sha256(b"".join(path.read_bytes() for path in sources)).hexdigest()
        settings = sorted(item for item in jax.config.values.items() if "cache" not in item[0])
        self.setting = f"{code} {jax.__version__} {jax.default_backend()} {settings}"

    def __call__(self, part: Program, static: Static, arguments: Tree) -> Tree:
        """Run a part from its stored program. While tracing, only start compiling that."""
        (leaves, tree), rehearsing = jax.tree.flatten(arguments), is_traced()
        name = re.sub(r" at 0x\w+", "", f"{part.__module__} {part} {static} {tree}")
        # A local function could have captured anything, so its name doesn't identify it.
        local = "<locals>" in name or "<lambda>" in name
        if local or (not rehearsing and any(map(is_tracer, leaves))):
            return None

        def function(*arrays: jax.Array) -> Tree:
            return _plain(apply(part, static, *jax.tree.unflatten(tree, arrays)))

        arrays = jax.device_put(leaves)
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
        return _typed((exported.call if rehearsing else compiled.result())(*arrays))

    def _export(
        self, name: str, function: Program, shapes: list[jax.ShapeDtypeStruct]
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
    if isinstance(outer := stepwise.store.get(), ProgramStore):
        yield outer
        return
    folder = cache_folder() / "programs"
    with suppress(OSError, InputError):
        folder.mkdir(parents=True, exist_ok=True)
        check_writable(folder / "probe")
        if jax.config.values["jax_compilation_cache_dir"] is None:
            jax.config.update("jax_compilation_cache_dir", str(folder))
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    token = stepwise.store.set(store := ProgramStore(folder))
    try:
        with _removing_cut_entries():
            yield store
    finally:
        stepwise.store.reset(token)


def precompile(kind: Hashable, function: Callable[..., object], *arguments: object) -> None:
    """Trace `function`, so that its parts compile side by side: once for each `kind` of job."""
    with cached_programs() as store:
        if kind not in store.precompiled:
            store.precompiled.add(kind)
            jax.eval_shape(function, *arguments)


def _plain(tree: Tree) -> Tree:
    """Write each NamedTuple as `{its class's name: its values}`, which `jax.export` can store."""

    def written(node: Tree) -> Tree:
        name = f"{type(node).__module__}:{type(node).__qualname__}"
        return {name: _plain(tuple(node))} if hasattr(node, "_fields") else node

    return jax.tree.map(written, tree, is_leaf=lambda node: hasattr(node, "_fields"))


def _typed(tree: Tree) -> Tree:
    """Undo `_plain`."""

    def is_record(node: Tree) -> bool:
        return isinstance(node, dict) and any(":" in name for name in node)

    def read(node: Tree) -> Tree:
        if not is_record(node):
            return node
        ((name, values),) = node.items()
        return pkgutil.resolve_name(name)(*_typed(values))

    return jax.tree.map(read, tree, is_leaf=is_record)


@contextmanager
def _removing_cut_entries() -> Iterator[None]:
    """Remove each entry of JAX's cache that a full disk has cut, as JAX never replaces one.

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
    """Tell whether an entry decompresses. JAX uses Zstandard where it can, and else zlib."""
    import imagecodecs

    try:
        decode = imagecodecs.zstd_decode if imagecodecs.zstd_check(entry) else zlib.decompress
        return bool(decode(entry))
    except (zlib.error, RuntimeError, ValueError):
        return False


def _compile(lowered: jax.stages.Lowered) -> Program:
    try:
        return lowered.compile(dict(_QUICK_COMPILE))
    except jax.errors.JaxRuntimeError:  # this XLA has no such option
        return lowered.compile()

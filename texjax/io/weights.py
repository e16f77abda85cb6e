"""Loading a backbone: from a file that is named, from the cache, or from Hugging Face."""

import os
import tempfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext, suppress
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

from texjax.errors import InputError, check_choice
from texjax.io.download import download, find_in_hub_cache
from texjax.io.files import PathLike, cache_folder, check_writable
from texjax.io.layouts import (
    Params,
    convert_inception,
    convert_resnet,
    convert_vgg,
    is_converted,
    read_converted,
    write_converted,
)
from texjax.io.tensors import TensorFile, TensorShape, WrongTensorsError, open_tensors
from texjax.io.trees import NewerFormatError
from texjax.runtime.progress import Progress, progress_bar

if TYPE_CHECKING:
    from texjax.networks.backbone import Backbone


class Origin(NamedTuple):
    """Where a backbone's weights come from, and how to read them."""

    title: str
    repository: str
    download_bytes: int
    convert: Callable[[TensorFile, dict[str, TensorShape]], Params]
    variable: str | None = None
    alternative: str | None = None
    prefix: str = ""  # of the names of the tensors that are needed, if not all are


SOURCES = {
    "vgg19": Origin(
        "VGG-19",
        "timm/vgg19.tv_in1k",
        80_100_000,
        convert_vgg,
        variable="TEXJAX_VGG19",
        alternative="resnet18",
        prefix="features.",
    ),
    "resnet18": Origin("ResNet-18", "timm/resnet18.a1_in1k", 46_807_446, convert_resnet),
    "resnet50": Origin("ResNet-50", "timm/resnet50.a1_in1k", 102_469_840, convert_resnet),
    "inception": Origin(
        "Inception v3", "timm/inception_v3.tv_in1k", 4_194_304, convert_inception, prefix="Conv2d_"
    ),
}


class CacheEntry(NamedTuple):
    """One backbone: what it would download, and its file in the cache if there is one."""

    name: str
    repository: str
    download_bytes: int
    cached: Path | None


def load_backbone(
    name: str = "vgg19", path: PathLike | None = None, *, progress: Progress | None = None
) -> "Backbone":
    """Load "vgg19", "resnet18", "resnet50", or for `sifid` "inception".

    The weights come from `path`, else from the file that `TEXJAX_VGG19` names (VGG-19 only), else
    from the cache, else from Hugging Face. Only a download is cached. It calls
    `progress(done_bytes, total_bytes)`, or without that shows a bar on a terminal.
    """
    import jax

    from texjax.networks.backbone import Backbone

    variable = _source(name).variable
    with _offering_a_way_out(name):
        if path is not None:
            params = _read(Path(path), name)
        elif variable and os.environ.get(variable):
            with _adding(f"{variable} names that file."):
                params = _read(Path(os.environ[variable]), name)
        else:
            params = _read_or_fill_cache(name, progress)
    # A first call under `jit` must give arrays that outlive the trace.
    with jax.ensure_compile_time_eval():
        return Backbone(name, jax.device_put(params))


def load_vgg19(path: PathLike | None = None) -> "Backbone":
    """Load VGG-19, the network that the papers use. See `load_backbone`."""
    return load_backbone("vgg19", path)


def checked_backbone(backbone: object, default: str = "vgg19") -> "Backbone":
    """Return the backbone that was given, or else load the default."""
    from texjax.networks.backbone import Backbone

    if backbone is None:
        return load_backbone(default)
    if not isinstance(backbone, Backbone):
        raise InputError(f"a backbone must be what load_backbone gives, not {backbone!r:.60}.")
    return backbone


def list_weights() -> list[CacheEntry]:
    """List every backbone, and whether it is cached. This opens no file and no connection."""
    cached = {name: path for name in SOURCES if os.path.lexists(path := _cache_path(name))}
    return [
        CacheEntry(name, source.repository, source.download_bytes, cached.get(name))
        for name, source in SOURCES.items()
    ]


def fetch(name: str, progress: Progress | None = None) -> Path:
    """Make sure that the cache holds a sound copy of a backbone, and return its path."""
    with _offering_a_way_out(name):
        _read_or_fill_cache(name, progress)
    return _cache_path(name)


def convert(source: PathLike, name: str = "vgg19", output: PathLike | None = None) -> Path:
    """Rewrite a file of weights in texjax's format: at `output`, or else as the cached default."""
    with _offering_a_way_out(name):
        target = _writable_cache_path(name) if output is None else Path(output)
        params = _read(Path(source), name)
    if os.path.realpath(target) == os.path.realpath(source):
        raise InputError(f"{target} is the file being converted. Choose another output.")
    write_converted(target, name, params)
    return target


def _source(name: str) -> Origin:
    check_choice("backbone", name, SOURCES)
    return SOURCES[name]


def _read(path: Path, name: str) -> Params:
    from texjax.networks.backbone import NETWORKS

    source, shapes = SOURCES[name], NETWORKS[name].kernel_shapes
    try:
        with open_tensors(path) as file:
            if is_converted(file):
                return read_converted(file, name, shapes)
            return source.convert(file, shapes)
    except WrongTensorsError as error:
        raise InputError(f"{path} is not {source.title}: {error}.") from error


def _read_or_fill_cache(name: str, progress: Progress | None) -> Params:
    path, damage = _cache_path(name), ""
    if os.path.lexists(path):
        try:
            return _read(path, name)
        except NewerFormatError:
            raise
        except InputError as error:
            damage = f"The cached copy is no use: {error}"
    with _adding(damage):
        path = _writable_cache_path(name)
        params = _read_from_hub(name, progress)
        write_converted(path, name, params)
    return params


def _read_from_hub(name: str, progress: Progress | None) -> Params:
    from huggingface_hub.utils import are_progress_bars_disabled

    source = SOURCES[name]
    if progress is None and are_progress_bars_disabled():
        progress = lambda done, total: None  # noqa: E731
    if found := find_in_hub_cache(source.repository):
        with suppress(InputError):
            return _read(found, name)
    try:
        with tempfile.TemporaryDirectory(prefix="texjax-") as folder:
            path = Path(folder, name)
            with nullcontext(progress) if progress else progress_bar(source.repository) as report:
                download(source.repository, path, report, source.prefix)
            try:
                return _read(path, name)
            except InputError as error:
                message = str(error).replace(str(path), f"the download of {source.repository}")
                raise InputError(message) from error
    except OSError as error:
        raise InputError(
            f"can't save the download of {source.repository}: {error.strerror}. "
            "Set TMPDIR to a folder with room for it."
        ) from error


def _cache_path(name: str) -> Path:
    return cache_folder() / "weights" / f"{name}.safetensors"


def _writable_cache_path(name: str) -> Path:
    path = _cache_path(name)
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        check_writable(path)
    except (OSError, InputError) as error:
        raise InputError(
            f"can't write {path}. Set XDG_CACHE_HOME to a folder that you can write."
        ) from error
    return path


@contextmanager
def _offering_a_way_out(name: str) -> Iterator[None]:
    """Add to any refusal how else the user can get a backbone."""
    source = _source(name)
    alternative = f", or use --backbone {source.alternative}" if source.alternative else ""
    with _adding(f"Give a {source.title} file with --weights{alternative}."):
        yield


@contextmanager
def _adding(sentence: str) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        error.args = (f"{error} {sentence}".strip(),)
        raise

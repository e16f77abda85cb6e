"""OpenEXR, whose values are read and written as they are."""

import io
import os
from collections.abc import Collection, Iterator
from contextlib import contextmanager, redirect_stdout
from pathlib import Path

import numpy as np
import OpenEXR

from texjax.errors import InputError
from texjax.io.files import PathLike
from texjax.io.image_metadata import Decoded, Metadata, check_area

_NAMES = {1: "Y", 2: "YA", 3: "RGB", 4: "RGBA"}
_LAYOUTS = "RGBA", "RGB", "XYZ", "RG", "XY", "YA"


def decode_exr(path: PathLike) -> Decoded:
    """The first part's data window."""
    with _muted():
        header = OpenEXR.File(os.fspath(path), header_only=True).header()
        low, high = np.array(header["dataWindow"], np.int64)
        check_area(int(np.prod(high - low + 1, dtype=np.float64)))
        names = _picture_channels([channel.name for channel in header["channels"]], path)
        channels = OpenEXR.File(os.fspath(path), separate_channels=True).channels()
    planes = [channels[name].pixels for name in names]
    if len(planes) == 2 and not names[1].upper().endswith("A"):
        planes.append(np.zeros_like(planes[0]))  # or the second would be taken for alpha
    return Decoded(np.stack(planes, axis=-1, dtype=np.float32), metadata=Metadata(linear=True))


def encode_exr(path: Path, pixels: np.ndarray) -> None:
    """Write (h, w, c) float32 pixels, losslessly compressed."""
    planes = map(np.ascontiguousarray, np.moveaxis(pixels, -1, 0))
    channels = dict(zip(_NAMES[pixels.shape[2]], planes, strict=True))
    header = {"compression": OpenEXR.ZIP_COMPRESSION, "type": OpenEXR.scanlineimage}
    try:
        OpenEXR.File(header, channels).write(os.fspath(path))
        with _muted():  # A write that fails as the file is closed raises nothing.
            OpenEXR.File(os.fspath(path)).channels()
    except (RuntimeError, ValueError) as error:
        raise OSError("the disk may be full") from error


def _picture_channels(names: Collection[str], path: PathLike) -> list[str]:
    """Those of the unnamed layer, or else of the only layer, or else of a renderer's main one."""
    layers: dict[str, dict[str, str]] = {}
    for name in names:
        layer, _, channel = name.rpartition(".")
        layers.setdefault(layer, {})[channel.upper()] = name
    main = [n for n in layers if not n or len(layers) == 1 or n.lower().endswith("combined")]
    channels = layers[min(main)] if main else {}
    if len(channels) == 1:
        return list(channels.values())
    for layout in _LAYOUTS:
        if channels.keys() >= set(layout) and "RY" not in channels:
            return [channels[letter] for letter in layout]
    raise InputError(
        f"{path} has the channels {', '.join(names):.200}, and texjax can't tell which are the "
        "picture. Export one layer, as grey or RGB."
    )


@contextmanager
def _muted() -> Iterator[None]:
    """The library prints its complaints about a damaged file, both from Python and from C."""
    saved = os.dup(2)
    try:
        with Path(os.devnull).open("wb") as nowhere, redirect_stdout(io.StringIO()):
            os.dup2(nowhere.fileno(), 2)
            yield
    finally:
        os.dup2(saved, 2)
        os.close(saved)

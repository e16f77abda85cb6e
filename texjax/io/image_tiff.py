"""TIFF, whose many layouts are brought to one: (h, w, c) samples, grey or RGB, alpha last."""

import os
import struct
from typing import BinaryIO

import numpy as np
import tifffile
from PIL import ExifTags, Image, TiffImagePlugin
from tifffile import COMPRESSION, EXTRASAMPLE, PHOTOMETRIC

from texjax.errors import InputError
from texjax.io.colour_spaces import cmyk_to_rgb
from texjax.io.files import PathLike
from texjax.io.image_formats import Decoded, Metadata, check_area, parse_exif, read_exif

_COLOURS: dict[int, int] = {
    PHOTOMETRIC.MINISWHITE: 1,
    PHOTOMETRIC.MINISBLACK: 1,
    PHOTOMETRIC.RGB: 3,
    PHOTOMETRIC.PALETTE: 1,
    PHOTOMETRIC.SEPARATED: 4,
}
_MOST_CHANNELS = 16
_INCHES = {2: 1.0, 3: 2.54}  # what turns each unit's resolution into dpi
_NO_DATA = 42113  # GDAL's tag
_DIRECTORIES = ExifTags.IFD.Exif, ExifTags.IFD.GPSInfo


def decode_tiff(file: BinaryIO, path: PathLike) -> Decoded:
    """The first page. Of several extra channels, one is kept: the alpha, or else the first."""
    with tifffile.TiffFile(file) as tiff:
        page = tiff.pages.first
        model = _colour_model(page, path)
        check_area(page.imagedepth * page.imagelength * page.imagewidth)
        if np.add(page.dataoffsets, page.databytecounts).max() > tiff.filehandle.size:
            raise EOFError  # Some codecs would make up the missing part.
        planes = page.asarray(squeeze=False)[:, 0]
        stored = np.moveaxis(planes, 0, -1).reshape(page.imagelength, page.imagewidth, -1)
        stored, extra = _with_one_extra(stored, model, page.extrasamples)
        orientation, profile = page.tags.valueof(ExifTags.Base.Orientation, 1), page.iccprofile
        colormap, dpi = page.colormap, _dpi(page)
        if _NO_DATA in page.tags and page.nodata and (stored == page.nodata).any():
            raise InputError(
                f"{path} has pixels with no data, marked {page.nodata:g}. "
                "Fill them in, or crop them away."
            )
    _, exif = read_exif(lambda: _tags(file))
    wide = stored.dtype.kind == "i" or (stored.dtype.kind == "u" and page.bitspersample > 16)
    metadata = Metadata(dpi, exif, integers=stored.dtype.name if wide else None)

    samples = _full_range(stored, page.bitspersample)
    white = 1 if samples.dtype.kind == "f" else np.iinfo(samples.dtype).max
    if model == PHOTOMETRIC.MINISWHITE:
        samples[..., 0] = white - samples[..., 0]
    elif model == PHOTOMETRIC.PALETTE:
        palette = (np.transpose(np.asarray(colormap)) >> 8).astype(np.uint8)
        alpha = _rescale(samples[..., 1:], white, np.uint8)
        samples = np.dstack([palette.take(stored[..., 0], axis=0), alpha])
    elif model == PHOTOMETRIC.SEPARATED:
        samples = np.dstack([cmyk_to_rgb(samples[..., :4], profile), samples[..., 4:]])
    if EXTRASAMPLE.ASSOCALPHA in page.extrasamples and model != PHOTOMETRIC.PALETTE:
        _unpremultiply(samples, white)
    return Decoded(samples, profile, orientation, metadata, extra)


def encode_tiff(
    file: BinaryIO, samples: np.ndarray, profile: bytes | None, metadata: Metadata
) -> None:
    """Write (h, w, c) samples in their own type, quickly deflated."""
    tags, big = parse_exif(metadata.exif), samples.nbytes > 2**31
    directories = {} if big else {tag: tags.get_ifd(tag) for tag in _DIRECTORIES if tag in tags}
    texts = {tag: text.encode("latin-1") for tag, text in tags.items() if isinstance(text, str)}
    description, software = texts.pop(270, None), texts.pop(305, None)
    # tifffile writes no EXIF directories, so the number before each one's tag holds its place.
    extratags = [(tag - 1, "I", 1, 0, True) for tag in directories]
    channels = samples.shape[2]
    tifffile.imwrite(
        file,
        samples[..., 0] if channels == 1 else samples,
        photometric="minisblack" if channels < 3 else "rgb",
        planarconfig=None if channels == 1 else "contig",
        extrasamples=["unassalpha"] if channels in (2, 4) else None,
        iccprofile=profile,
        compression="zlib",
        compressionargs={"level": 1},
        predictor=samples.dtype.kind == "u" and samples.itemsize < 4,
        bigtiff=big,
        buffersize=2**24,
        metadata=None,
        resolution=metadata.dpi,
        description=description,
        software=software,
        byteorder="<",
        extratags=[*extratags, *((tag, "s", 0, text, True) for tag, text in texts.items())],
    )
    if directories:
        _append_directories(file, directories)


def _append_directories(file: BinaryIO, directories: dict[ExifTags.IFD, dict[int, object]]) -> None:
    file.seek(0)
    with tifffile.TiffFile(file) as tiff:
        places = {tag: tiff.pages.first.tags[tag - 1].offset for tag in directories}
    for tag, entries in directories.items():
        directory = TiffImagePlugin.ImageFileDirectory_v2(prefix=b"II", group=tag)
        directory.update(entries)
        file.write(bytes(file.seek(0, os.SEEK_END) % 2))
        start = file.tell()
        file.write(directory.tobytes(start))
        file.seek(places[tag])
        file.write(struct.pack("<HHII", tag, tifffile.DATATYPE.LONG, 1, start))


def _tags(file: BinaryIO) -> Image.Exif:
    tags = Image.Exif()
    file.seek(0)
    header = file.read(8)
    tags.endian = "<" if header.startswith(b"II") else ">"
    version, first = struct.unpack(f"{tags.endian}2xHI", header)
    if version == 42:  # and not BigTIFF
        tags.load_from_fp(file, first)
    return tags


def _dpi(page: tifffile.TiffPage) -> tuple[float, float] | None:
    factor = _INCHES.get(page.tags.valueof(ExifTags.Base.ResolutionUnit, 2))
    ratios = [page.tags.valueof(tag) for tag in ("XResolution", "YResolution")]
    if not factor or not all(isinstance(r, tuple) and len(r) == 2 and r[1] for r in ratios):
        return None
    across, down = (factor * dots / length for dots, length in ratios)
    return across, down


def _with_one_extra(
    stored: np.ndarray, model: int, kinds: tuple[int, ...]
) -> tuple[np.ndarray, bool]:
    """The colours and at most one more channel, and whether that is said not to be alpha."""
    channels, colours = stored.shape[2], _COLOURS[model]
    alphas = [channels - len(kinds) + number for number, kind in enumerate(kinds) if kind]
    if model == PHOTOMETRIC.MINISBLACK and channels > 2 and min(alphas, default=3) > 2:
        colours = 3  # as bands are written by programs that know no colour
    alphas = [channel for channel in alphas if channel >= colours]
    if channels > colours + 1:
        stored = stored[..., [*range(colours), min(alphas, default=colours)]]
    return stored, channels > colours and bool(kinds) and not alphas


def _colour_model(page: tifffile.TiffPage, path: PathLike) -> int:
    """The colour model of the decoded samples, if it is one that can be read."""
    if page.is_reduced or page.is_dng:
        raise InputError(f"{path} is a raw photo or a preview. Export it as JPEG or TIFF.")
    model = page.photometric
    if model == PHOTOMETRIC.YCBCR and page.compression in (COMPRESSION.JPEG, COMPRESSION.OJPEG):
        model = PHOTOMETRIC.RGB
    if model not in _COLOURS or not _COLOURS[model] <= page.samplesperpixel <= _MOST_CHANNELS:
        raise InputError(
            f"{path} is a kind of TIFF that texjax can't read. Export it as grey or RGB."
        )
    return model


def _full_range(samples: np.ndarray, bits: int) -> np.ndarray:
    """Stretch integers of any depth over uint8 or uint16, or signed and deeper ones over ±1."""
    if samples.dtype.kind == "f":
        return samples
    if bits > 16 or samples.dtype.kind == "i":
        return np.divide(samples, np.iinfo(samples.dtype).max, dtype=np.float32)
    return _rescale(samples, 2**bits - 1, np.uint8 if bits <= 8 else np.uint16)


def _rescale(samples: np.ndarray, white: int, dtype: type[np.unsignedinteger]) -> np.ndarray:
    full = np.iinfo(dtype).max
    if white == full:
        return samples
    scaled = np.multiply(samples, full / white, dtype=np.float32)
    return scaled.clip(0, full, out=scaled).round(out=scaled).astype(dtype)


def _unpremultiply(samples: np.ndarray, white: int) -> None:
    """Divide the colours by alpha, in place."""
    colours, alpha = samples[..., :-1], samples[..., -1:]
    straight = np.zeros(colours.shape, np.float32)
    np.divide(colours, alpha, out=straight, where=alpha != 0)
    colours[...] = straight if samples.dtype.kind == "f" else np.rint(straight.clip(0, 1) * white)

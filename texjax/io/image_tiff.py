"""Reading and writing TIFF, whose many layouts are brought to one: grey or RGB, with alpha last.

This uses tifffile. OpenImageIO's wheel has no ZSTD, LZMA or LERC, in which maps are often stored,
and it neither shows nor writes GeoTIFF's tags.
"""

import os
import struct
from typing import BinaryIO

import numpy as np
import tifffile
from PIL import ExifTags, Image, TiffImagePlugin
from tifffile import COMPRESSION, EXTRASAMPLE, PHOTOMETRIC

from texjax.errors import InputError
from texjax.io.colour_spaces import cmyk_to_rgb, unpremultiplied
from texjax.io.files import PathLike
from texjax.io.image_formats import Decoded, bands_of, check_area
from texjax.io.metadata import TIE_POINTS, TRANSFORMATION, Metadata, parse_exif, read_tags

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
# The pixels' size, their place, the coordinate system, GDAL's units and scales, and a camera model.
_GEO = 33550, TIE_POINTS, TRANSFORMATION, 34735, 34736, 34737, 42112, 50844
_DIRECTORIES = ExifTags.IFD.Exif, ExifTags.IFD.GPSInfo


def decode_tiff(file: BinaryIO, path: PathLike) -> Decoded:
    """Decode the first page, and count those that are not smaller copies of it."""
    with tifffile.TiffFile(file) as tiff:
        page = tiff.pages.first
        model, area = _colour_model(page, path), page.imagelength * page.imagewidth
        check_area(page.imagedepth * area)
        if np.add(page.dataoffsets, page.databytecounts).max() > tiff.filehandle.size:
            raise EOFError  # Some codecs would make up the missing part.
        planes = page.asarray(squeeze=False)[:, 0]
        stored = np.moveaxis(planes, 0, -1).reshape(page.imagelength, page.imagewidth, -1)
        tags = {tag.code: tag for tag in page.tags.values()}
        geo = tuple(
            (code, int(tags[code].dtype), tags[code].value) for code in _GEO if code in tags
        )
        no_data = float(tags[_NO_DATA].value) if _NO_DATA in tags else None
        profile, colormap, xmp = page.iccprofile, page.colormap, page.tags.valueof("XMP")
        orientation, dpi = page.tags.valueof(ExifTags.Base.Orientation, 1), _dpi(page)
        pages = page.imagedepth * sum(not each.aspage().is_reduced for each in tiff.pages)
    _, exif = read_tags(lambda: _tags(file), {"xmp": xmp})
    wide = stored.dtype.kind == "i" or (stored.dtype.kind == "u" and page.bitspersample > 16)
    metadata = Metadata(dpi, exif, (), stored.dtype.name if wide else None)

    kinds, count = page.extrasamples, stored.shape[2]
    alphas = [count - len(kinds) + number for number, kind in enumerate(kinds) if kind]
    colours = _COLOURS[model]
    if model == PHOTOMETRIC.MINISBLACK and count > 2 and min(alphas, default=3) > 2:
        colours = 3  # as bands are written by programs that know no colour
    alphas = [colours] if count == colours + 1 and not kinds else alphas[:1]
    samples = _full_range(stored, page.bitspersample)
    colour, alpha = samples[..., :colours], samples[..., alphas]
    if model == PHOTOMETRIC.MINISWHITE:
        colour = ~colour if colour.dtype.kind == "u" else 1 - colour
    elif model == PHOTOMETRIC.PALETTE:
        colour = (np.transpose(np.asarray(colormap)) >> 8).astype(np.uint8)[stored[..., 0] * 1]
        alpha, no_data = (alpha >> 8 * (alpha.itemsize - 1)).astype(np.uint8), None
    elif model == PHOTOMETRIC.SEPARATED:
        colour = cmyk_to_rgb(colour, profile)
    picture = np.dstack([colour, alpha]) if alphas else colour
    if EXTRASAMPLE.ASSOCALPHA in kinds and model != PHOTOMETRIC.PALETTE:
        picture = unpremultiplied(picture)
    bands = {
        name: band
        for at, (name, band) in enumerate(bands_of(samples, colours).items(), colours)
        if at not in alphas
    }
    metadata = metadata._replace(geo=geo, no_data=no_data)
    return Decoded(picture, profile, orientation, metadata, bands, pages)


def encode_tiff(
    file: BinaryIO, samples: np.ndarray, bands: int, profile: bytes | None, metadata: Metadata
) -> None:
    """Write (h, w, c) samples in their own type, quickly deflated. The last `bands` are data."""
    tags, big = parse_exif(metadata.exif), samples.nbytes > 2**31
    directories = {} if big else {tag: tags.get_ifd(tag) for tag in _DIRECTORIES if tag in tags}
    texts = {tag: text.encode("latin-1") for tag, text in tags.items() if isinstance(text, str)}
    description, software = texts.pop(270, None), texts.pop(305, None)
    if metadata.no_data is not None:
        texts[_NO_DATA] = f"{metadata.no_data:.17g}".encode()
    extra = [*metadata.geo, *((tag, tifffile.DATATYPE.ASCII, text) for tag, text in texts.items())]
    # tifffile writes no EXIF directories, so the number before each one's tag holds its place.
    extra += [(tag - 1, tifffile.DATATYPE.LONG, (0,)) for tag in directories]
    own = samples.shape[2] - bands
    tifffile.imwrite(
        file,
        samples[..., 0] if samples.shape[2] == 1 else samples,
        photometric="minisblack" if own < 3 else "rgb",
        planarconfig=None if samples.shape[2] == 1 else "contig",
        extrasamples=["unassalpha"] * (own % 2 == 0) + ["unspecified"] * bands or None,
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
        extratags=[
            (tag, kind, np.size(value), value.encode() if isinstance(value, str) else value, True)
            for tag, kind, value in extra
        ],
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


def _colour_model(page: tifffile.TiffPage, path: PathLike) -> int:
    """Return the colour model of the decoded samples, if it is one that can be read."""
    if page.is_reduced or page.is_dng:
        raise InputError(f"{path} is a raw photo or a preview. Export it as JPEG or TIFF.")
    model = page.photometric
    if model == PHOTOMETRIC.YCBCR and page.compression in (COMPRESSION.JPEG, COMPRESSION.OJPEG):
        model = PHOTOMETRIC.RGB
    if model not in _COLOURS or not _COLOURS[model] <= page.samplesperpixel <= _MOST_CHANNELS:
        raise InputError(
            f"{path} is a kind of TIFF that texjax can't read. Export it as grey or RGB, with at "
            f"most {_MOST_CHANNELS} bands."
        )
    return model


def _full_range(samples: np.ndarray, bits: int) -> np.ndarray:
    """Stretch integers of a depth such as 1 or 12 over all of uint8 or uint16."""
    if samples.dtype.kind in "fi" or bits == 8 * samples.itemsize or bits > 16:
        return samples
    full = 255 if bits < 8 else 65535
    return np.rint(samples * np.float32(full / (2**bits - 1))).astype(np.min_scalar_type(full))

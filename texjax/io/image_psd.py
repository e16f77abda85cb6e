"""The flattened picture in a Photoshop file, through psd-tools."""

from typing import BinaryIO

import numpy as np
from psd_tools import PSDImage
from psd_tools.api.utils import has_transparency
from psd_tools.constants import ColorMode, Resource

from texjax.errors import InputError
from texjax.io.files import PathLike
from texjax.io.image_metadata import Decoded, Metadata, check_area, parse_exif, read_exif
from texjax.io.image_profiles import cmyk_to_rgb

_COLOURS = {
    ColorMode.BITMAP: 1,
    ColorMode.GRAYSCALE: 1,
    ColorMode.DUOTONE: 1,
    ColorMode.INDEXED: 3,
    ColorMode.RGB: 3,
    ColorMode.CMYK: 4,
}


def decode_psd(file: BinaryIO, head: bytes, path: PathLike) -> Decoded:
    """Of the channels after the colours, only the first is kept."""
    check_area(int.from_bytes(head[14:18]) * int.from_bytes(head[18:22]))
    document = PSDImage.open(file)
    if document.color_mode not in _COLOURS:
        raise InputError(f"{path} is a kind of PSD that texjax can't read. Convert it to RGB.")
    if not document.has_preview():
        raise InputError(
            f"{path} has no flattened picture. Save it with Maximize Compatibility, or export it."
        )
    resources = document.image_resources
    profile = resources.get_data(Resource.ICC_PROFILE)
    samples = document.numpy()[..., : _COLOURS[document.color_mode] + 1]
    if document.depth < 32:
        bits = max(document.depth, 8)
        samples = np.rint(samples.clip(0, 1) * (2**bits - 1)).astype(f"uint{bits}")
    if document.color_mode == ColorMode.CMYK:  # whose inks are stored inverted
        samples = np.dstack([cmyk_to_rgb(~samples[..., :4], profile), samples[..., 4:]])
    resolution = resources.get_data(Resource.RESOLUTION_INFO)
    dpi = (resolution.horizontal / 65536, resolution.vertical / 65536) if resolution else None
    _, exif = read_exif(lambda: parse_exif(resources.get_data(Resource.EXIF_DATA_1)))
    extra = samples.shape[2] % 2 == 0 and not has_transparency(document)
    return Decoded(samples, profile, metadata=Metadata(dpi, exif), extra=extra)

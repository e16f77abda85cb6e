"""HEIC photos, through libheif."""

from typing import BinaryIO

import numpy as np
import pillow_heif

from texjax.io.image_metadata import Decoded, Metadata, check_area, parse_exif, read_exif
from texjax.io.image_pillow import in_16_bits
from texjax.io.image_profiles import cicp_profile


def decode_heic(file: BinaryIO) -> Decoded:
    """The primary picture. libheif turns it upright, so its EXIF's orientation is spent."""
    photo = pillow_heif.open_heif(file, convert_hdr_to_8bit=False)
    check_area(photo.size[0] * photo.size[1])
    samples, info = np.atleast_3d(np.array(photo)), photo.info
    if samples.dtype != np.uint8:
        samples = in_16_bits(samples, info["bit_depth"])
    profile = info.get("icc_profile")
    if not profile and (numbers := info.get("nclx_profile")):
        primaries, transfer = numbers["color_primaries"], numbers["transfer_characteristics"]
        profile = cicp_profile(primaries, transfer, samples.shape[2])
    _, exif = read_exif(lambda: parse_exif(info["exif"]))
    return Decoded(samples, profile, metadata=Metadata(exif=exif))

"""Reading and writing pictures.

JAX is never imported here, so that the command can refuse a mistake at once. Any library but
Pillow is imported only for the files that need it.
"""

from texjax.io.image_metadata import MAX_PIXELS, Metadata
from texjax.io.image_reading import (
    Picture,
    in_one_space,
    in_srgb,
    read_image,
    read_metadata,
    read_picture,
)
from texjax.io.image_writing import check_output, deepest_bits, holds, write_image

__all__ = [
    "MAX_PIXELS",
    "Metadata",
    "Picture",
    "check_output",
    "deepest_bits",
    "holds",
    "in_one_space",
    "in_srgb",
    "read_image",
    "read_metadata",
    "read_picture",
    "write_image",
]

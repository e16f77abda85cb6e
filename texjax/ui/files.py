"""The page's files. Only those in `served` can be fetched, and no upload is among them."""

import math
import os
import re
import uuid
from collections import deque
from pathlib import Path
from urllib.parse import quote

import numpy as np
from numpy.typing import ArrayLike

from texjax import examples
from texjax.inputs.ranges import colour_range, fits_integers, to_unit
from texjax.io.clips import as_pillow, eight_bits
from texjax.io.image_reading import read_image
from texjax.io.input_files import Exemplars

ROUTE = "/results"
LARGEST_UPLOAD = "200MB"
EXAMPLES = Path(examples.__file__).parent

_LONGEST_SHOWN = 1024
_TRANSIENT_KEPT = 50


def result_suffix(like: Exemplars) -> str:
    return ".png" if like.bits < 32 else ".exr" if like.metadata.linear else ".tif"


class ServedFiles:
    """Results and previews, under a temporary `folder`, and their addresses."""

    def __init__(self, folder: Path) -> None:
        self.folder, self.served = folder, folder / "results"
        self.served.mkdir()
        self.transient: deque[Path] = deque()

    def new_folder(self) -> Path:
        """Its name can't be guessed."""
        folder = self.served / uuid.uuid4().hex
        folder.mkdir()
        return folder

    def address(self, path: Path) -> str:
        return f"{ROUTE}/{quote(path.relative_to(self.served).as_posix())}"

    def show(self, image: ArrayLike, *, transient: bool = False) -> str:
        """The address of an 8-bit copy that suits a screen. Transient ones are soon deleted."""
        path = self.served / f"{uuid.uuid4().hex}.png"
        step = max(max(np.shape(image)[:2]) // (2 * _LONGEST_SHOWN), 1)
        pixels = np.asarray(image)[::step, ::step]
        if pixels.dtype != np.uint8 and not fits_integers(pixels):
            pixels = to_unit(pixels, colour_range([pixels]))
        picture = as_pillow(eight_bits(pixels))
        picture = picture.reduce(math.ceil(max(picture.size) / _LONGEST_SHOWN))
        picture.save(path, compress_level=1)
        if transient:
            self.transient.append(path)
            if len(self.transient) > _TRANSIENT_KEPT:
                self.transient.popleft().unlink()
        return self.address(path)

    def viewable(self, path: Path) -> str:
        """The address of a result, or of a copy if browsers can't show its format."""
        return self.address(path) if path.suffix == ".png" else self.show(read_image(path))

    def without_folders(self, message: str) -> str:
        """With each of the page's files called by its name alone, as its user knows it."""
        root = re.escape(self.folder.name)
        before = "|".join(re.escape(str(p.parent)) for p in (self.folder, self.folder.resolve()))
        message = re.sub(rf"(?:{before})[\\/]{root}[\\/]\w+[\\/]\w+[\\/]", "", message)
        return message.replace(f"{EXAMPLES}{os.sep}", "")

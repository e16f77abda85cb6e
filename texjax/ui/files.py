"""The page's files. Only those in `served` can be fetched, and no upload is among them."""

import math
import re
import uuid
from collections import deque
from pathlib import Path
from urllib.parse import quote

import numpy as np
from numpy.typing import ArrayLike

from texjax.io.clips import as_pillow, eight_bits

ROUTE = "/results"
LARGEST_UPLOAD = "200MB"

_LONGEST_SHOWN = 1024
_TRANSIENT_KEPT = 50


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
        picture = as_pillow(eight_bits(np.asarray(image)[::step, ::step]))
        picture = picture.reduce(math.ceil(max(picture.size) / _LONGEST_SHOWN))
        picture.save(path, compress_level=1)
        if transient:
            self.transient.append(path)
            if len(self.transient) > _TRANSIENT_KEPT:
                self.transient.popleft().unlink()
        return self.address(path)

    def without_folders(self, message: str) -> str:
        """With each of the page's files called by its name alone, as its user knows it."""
        root = re.escape(self.folder.name)
        before = "|".join(re.escape(str(p.parent)) for p in (self.folder, self.folder.resolve()))
        return re.sub(rf"(?:{before})[\\/]{root}[\\/]\w+[\\/]\w+[\\/]", "", message)

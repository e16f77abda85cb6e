"""The page's files. Only those in `served` can be fetched, and no upload is among them."""

import math
import re
import uuid
from collections import deque
from pathlib import Path
from typing import Any
from urllib.parse import quote

import numpy as np
from PIL import Image

ROUTE = "/results"
LARGEST_UPLOAD = "200MB"

_LONGEST_SHOWN = 1024
_PASSING_KEPT = 50


class Shelf:
    def __init__(self, folder: Path) -> None:
        self.folder, self.served = folder, folder / "results"
        self.served.mkdir()
        self.passing: deque[Path] = deque()

    def new_folder(self) -> Path:
        """Its name can't be guessed."""
        folder = self.served / uuid.uuid4().hex
        folder.mkdir()
        return folder

    def address(self, path: Path) -> str:
        return f"{ROUTE}/{quote(path.relative_to(self.served).as_posix())}"

    def show(self, pixels: Any, *, passing: bool = False) -> str:
        """The address of an 8-bit copy that suits a screen. Passing ones are soon deleted."""
        path = self.served / f"{uuid.uuid4().hex}.png"
        step = max(max(pixels.shape[:2]) // (2 * _LONGEST_SHOWN), 1)
        levels = np.round(255 * np.asarray(pixels)[::step, ::step].clip(0, 1)).astype(np.uint8)
        picture = Image.fromarray(levels[..., 0] if levels.shape[-1] == 1 else levels)
        picture = picture.reduce(math.ceil(max(picture.size) / _LONGEST_SHOWN))
        picture.save(path, compress_level=1)
        if passing:
            self.passing.append(path)
            if len(self.passing) > _PASSING_KEPT:
                self.passing.popleft().unlink()
        return self.address(path)

    def plain(self, message: str) -> str:
        """With each of the page's files called by its name alone, as its user knows it."""
        root = re.escape(self.folder.name)
        before = "|".join(re.escape(str(p.parent)) for p in (self.folder, self.folder.resolve()))
        return re.sub(rf"(?:{before})[\\/]{root}[\\/]\w+[\\/]\w+[\\/]", "", message)

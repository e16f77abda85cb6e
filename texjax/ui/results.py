"""Results as the page shows them: the files that it serves, their pictures, and links to save them.

A material is also shown under a moving light, which reveals faults in its maps that a flat view
hides. Its maps are reduced here to one picture of the surface, which `scripts/lighting.js` shades.
"""

import math
import os
import re
import uuid
import zipfile
from collections import deque
from collections.abc import Callable, Sequence
from html import escape
from pathlib import Path
from typing import NamedTuple
from urllib.parse import quote

import numpy as np
from numpy.typing import ArrayLike
from PIL import Image

from texjax import examples
from texjax.arrays import Shape, colour_of, scaled
from texjax.inputs.ranges import colour_range, fits_integers, map_range, to_unit
from texjax.inputs.roles import by_role
from texjax.io.clips import eight_bits
from texjax.io.engines import GLB
from texjax.io.files import PathLike
from texjax.io.image_reading import in_srgb, read_file, read_image, read_picture
from texjax.io.image_writing import as_pillow

ROUTE = "/results"
LARGEST_UPLOAD = "200MB"
EXAMPLES = Path(examples.__file__).parent

_LONGEST_SHOWN = 1024
_TRANSIENT_KEPT = 50

Repeats = tuple[int, int]  # how often a tile is laid down, and across

_LONGEST_LIT = 512  # a script shades this many pixels a side in a few milliseconds
_ROUGHNESS = 0.6  # where no map gives it
_LIGHTING = "normal", "height", "roughness"
_SLOPE = 0.3  # the typical one that a height map is given, as it has no unit


class ServedFiles:
    """The results and previews in a temporary `folder`, and their addresses.

    Only the files in `served` can be fetched, and no upload is among them.
    """

    def __init__(self, folder: Path) -> None:
        self.folder, self.served = folder, folder / "results"
        self.served.mkdir()
        self.transient: deque[Path] = deque()

    def new_folder(self) -> Path:
        """Make a folder for a task's results, whose name can't be guessed."""
        folder = self.served / uuid.uuid4().hex
        folder.mkdir()
        return folder

    def address(self, path: Path) -> str:
        return f"{ROUTE}/{quote(path.relative_to(self.served).as_posix())}"

    def show(self, image: ArrayLike, *, transient: bool = False) -> str:
        """Serve an 8-bit copy that suits a screen. A transient one is soon deleted."""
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

    def viewable(self, path: Path, read: Callable[[Path], np.ndarray] = read_image) -> str:
        """Return the address of a result, or of a copy if browsers can't show its format."""
        return self.address(path) if path.suffix == ".png" else self.show(read(path))

    def without_folders(self, message: str) -> str:
        """Call each of the page's files in a message by its name alone, as its user knows it."""
        root = re.escape(self.folder.name)
        before = "|".join(re.escape(str(p.parent)) for p in (self.folder, self.folder.resolve()))
        message = re.sub(rf"(?:{before})[\\/]{root}[\\/]\w+[\\/]\w+[\\/]", "", message)
        return message.replace(f"{EXAMPLES}{os.sep}", "")


def read_for_screen(path: PathLike) -> np.ndarray:
    """Read a photo, and give OpenEXR's linear light a screen's curve, at an exposure that suits."""
    picture, metadata, *_ = read_file(path)
    colour = colour_of(pixels := in_srgb(picture).pixels)
    if metadata.linear and (colour.shape[-1] == 3 or fits_integers(colour)):
        white = max(np.quantile(colour[::4, ::4], 0.95), 1)
        colour[...] = (colour / white).clip(0, 1) ** (1 / 2.2)
    return pixels


class TaskResult(NamedTuple):
    path: Path  # the main file
    html: str


def pictures(
    files: ServedFiles, paths: Sequence[Path], caption: str, repeats: Repeats = (1, 1)
) -> TaskResult:
    """Show the files of a picture and of any maps, with links to save them."""
    models, (rows, columns) = [path for path in paths if path.suffix == GLB], repeats
    colour, *maps = paths = [path for path in paths if path not in models]
    shown = files.viewable(colour, read_for_screen)
    html = save_links(files, *([_zipped(paths)] if maps else []), *models, colour)
    lit = lit_figure(files, paths, (rows > 1, columns > 1))
    html += f'<div class="views">{figure(shown, caption, "result")}{lit}</div>'
    if rows * columns > 1:
        tiles = f'<img src="{shown}" alt="">' * (rows * columns)
        html += (
            f'<figure><div class="tiles" style="--columns: {columns}">{tiles}</div>'
            f"<figcaption>Laid {columns}x{rows}, to show any seam</figcaption></figure>"
        )
    each = (
        f"<div>{figure(files.viewable(path), '', 'map')}{save_links(files, path)}</div>"
        for path in maps
    )
    return TaskResult(colour, f'{html}<div class="maps">{"".join(each)}</div>')


def figure(address: str, caption: str, kind: str) -> str:
    picture = f'<a href="{address}" target="_blank"><img src="{address}" alt="The {kind}"></a>'
    return f'<figure class="{kind}">{picture}<figcaption>{escape(caption)}</figcaption></figure>'


def save_link(address: str, name: str) -> str:
    return f'<a class="save" href="{address}" download="{escape(name)}">Save {escape(name)}</a>'


def save_links(files: ServedFiles, *paths: Path) -> str:
    links = (save_link(files.address(path), path.name) for path in paths)
    return f'<div class="tools">{"".join(links)}</div>'


def _zipped(paths: Sequence[Path]) -> Path:
    path = paths[0].with_name(f"{paths[0].stem.removesuffix('_basecolor')}.zip")
    with zipfile.ZipFile(path, "w") as archive:
        for file in paths:
            archive.write(file, file.name)
    return path


def lit_figure(files: ServedFiles, paths: Sequence[Path], tiles: tuple[bool, bool]) -> str:
    """Show a colour and its maps under a light, or nothing if no map affects the light.

    Along an axis that `tiles`, the seam is moved to the middle.
    """
    maps = by_role({path.name: read_picture(path).pixels for path in paths[1:]}, None)
    if not (found := {role: maps[role] for role in _LIGHTING if role in maps}):
        return ""
    colour = read_for_screen(paths[0])
    shape = scaled(colour.shape, min(_LONGEST_LIT / max(colour.shape), 1))
    shifts = [side // 2 * wraps for side, wraps in zip(shape, tiles, strict=True)]

    def prepared(picture: np.ndarray) -> np.ndarray:
        return np.roll(_resized(picture, shape), shifts, axis=(0, 1))

    surface = _surface(
        {role: prepared(np.asarray(to_unit(x, map_range(x)))) for role, x in found.items()}, shape
    )
    colour = prepared(to_unit(colour, colour_range([colour])))
    used = ", ".join(found)
    return (
        f'<figure class="lit"><canvas width="{shape[1]}" height="{shape[0]}" '
        f'data-colour="{files.show(colour)}" data-surface="{files.show(surface)}" role="img" '
        f'aria-label="The material, lit"></canvas><figcaption>Lit by its maps: {used}. '
        "Point at it to move the light.</figcaption></figure>"
    )


def _surface(maps: dict[str, np.ndarray], shape: Shape) -> np.ndarray:
    """Stack the normal's x and y, rightward and downward, and the roughness, each in 0..1."""
    tilt = (2 * maps.get("normal", np.full((*shape, 2), 0.5))[..., :2] - 1) * [[[1, -1]]]
    if "height" in maps and min(shape) > 1:
        slopes = np.dstack(np.gradient(maps["height"][..., 0])[::-1])
        # Normals hold the same relief already, so beside them it need only show its faults.
        tilt -= slopes * _SLOPE / (slopes.std() + 1e-6) / (3 if "normal" in maps else 1)
    roughness = maps.get("roughness", np.full(shape, _ROUGHNESS))
    return np.dstack([tilt / 2 + 0.5, roughness]).clip(0, 1)


def _resized(picture: np.ndarray, shape: Shape) -> np.ndarray:
    planes = (Image.fromarray(np.float32(plane)) for plane in np.moveaxis(picture, -1, 0))
    sized = (plane.resize(shape[::-1], Image.Resampling.BILINEAR) for plane in planes)
    return np.dstack([np.asarray(plane) for plane in sized])

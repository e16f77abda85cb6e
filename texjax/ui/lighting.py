"""A material under a moving light, which shows faults in its maps that a flat view hides.

The maps are reduced here to one picture of the surface, and `scripts/lighting.js` shades it.
"""

import re
from collections.abc import Sequence
from html import escape
from pathlib import Path

import jax.numpy as jnp
import numpy as np
from PIL import Image

from texjax.arrays import Shape, scaled
from texjax.images.normals import points_down
from texjax.inputs.normal_maps import find_normals
from texjax.inputs.ranges import colour_range, map_range, to_unit
from texjax.io.image_reading import read_image, read_picture
from texjax.ui.files import ServedFiles

_LONGEST = 512  # a script shades this many pixels a side in a few milliseconds
_ROUGHNESS = 0.6  # where no map gives it
_SLOPE = 0.3  # the typical one that a height map is given, as it has no unit
_NAMES = {
    "roughness": r"rough|rgh",
    "gloss": r"gloss|smooth",
    "packed roughness": r"(arm|orm)$",
    "height": r"height|disp|bump",
    "other": r"ao$|ambient|occlusion|metal|opacity|emiss|spec",
}


def lit_figure(files: ServedFiles, paths: Sequence[Path], tiles: tuple[bool, bool]) -> str:
    """From the files of a colour and its maps. It is empty if none of them affects the light.

    Along an axis that `tiles`, the seam is moved to the middle.
    """
    if not (found := _by_role(paths[1:])):
        return ""
    colour = read_image(paths[0])
    shape = scaled(colour.shape, min(_LONGEST / max(colour.shape), 1))
    shifts = [side // 2 * wraps for side, wraps in zip(shape, tiles, strict=True)]

    def prepared(picture: np.ndarray) -> np.ndarray:
        return np.roll(_resized(picture, shape), shifts, axis=(0, 1))

    surface = _surface({role: prepared(pixels) for role, (_, pixels) in found.items()}, shape)
    colour = prepared(to_unit(colour, colour_range([colour])))
    used = ", ".join(f"{path.name} as {role}" for role, (path, _) in found.items())
    return (
        f'<figure class="lit"><canvas width="{shape[1]}" height="{shape[0]}" '
        f'data-colour="{files.show(colour)}" data-surface="{files.show(surface)}" role="img" '
        f'aria-label="The material, lit"></canvas><figcaption>Lit, with {escape(used)}. '
        "Point at it to move the light.</figcaption></figure>"
    )


def _by_role(paths: Sequence[Path]) -> dict[str, tuple[Path, np.ndarray]]:
    """The first map of each role, in 0..1. Normals are known by content, and the rest by name."""
    found: dict[str, tuple[Path, np.ndarray]] = {}
    for path in paths:
        pixels = read_picture(path).pixels
        pixels = to_unit(pixels, map_range(pixels))
        normals = find_normals(path.name, pixels)
        if normals.in_red or normals.in_alpha:
            found.setdefault("normals", (path, _right_and_down(pixels, bool(normals.in_alpha))))
        elif role := _named_role(path.stem):
            found.setdefault(role, (path, pixels))
    return found


def _named_role(name: str) -> str | None:
    """The last word counts, as the first ones name the material.

    >>> _named_role("rough_wood_disp_2k"), _named_role("rough_wood_ao")
    ('height', None)
    """
    words = re.findall("[a-z]{2,}", name.lower())
    roles = (role for word in words[::-1] for role in _NAMES if re.match(_NAMES[role], word))
    role = next(roles, "other")
    return None if role == "other" else role


def _right_and_down(normals: np.ndarray, x_in_alpha: bool) -> np.ndarray:
    vectors = normals[..., [3 if x_in_alpha else 0, 1]]
    if not points_down(jnp.asarray(vectors[:_LONGEST, :_LONGEST])):
        vectors[..., 1] = 1 - vectors[..., 1]
    return vectors


def _surface(maps: dict[str, np.ndarray], shape: Shape) -> np.ndarray:
    """The normal's x and y, rightward and downward, and the roughness. Each is in 0..1."""
    tilt = 2 * maps["normals"] - 1 if "normals" in maps else np.zeros((*shape, 2), np.float32)
    if "height" in maps and min(shape) > 1:
        slopes = np.dstack(np.gradient(maps["height"][..., 0])[::-1])
        # Normals hold the same relief already, so beside them it need only show its faults.
        tilt -= slopes * _SLOPE / (slopes.std() + 1e-6) / (3 if "normals" in maps else 1)
    roughness = np.full(shape, _ROUGHNESS, np.float32)
    if "roughness" in maps:
        roughness = maps["roughness"][..., 0]
    elif "packed roughness" in maps:
        roughness = maps["packed roughness"][..., :2][..., -1]
    elif "gloss" in maps:
        roughness = 1 - maps["gloss"][..., 0]
    return np.dstack([tilt / 2 + 0.5, roughness]).clip(0, 1)


def _resized(picture: np.ndarray, shape: Shape) -> np.ndarray:
    planes = (Image.fromarray(np.float32(plane)) for plane in np.moveaxis(picture, -1, 0))
    sized = (plane.resize(shape[::-1], Image.Resampling.BILINEAR) for plane in planes)
    return np.dstack([np.asarray(plane) for plane in sized])

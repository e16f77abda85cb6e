"""Telling what each of a material's maps is for, and bringing them to one form for engines."""

import re
from collections.abc import Mapping
from pathlib import PurePath
from typing import NamedTuple

import numpy as np

from texjax.arrays import Pixels
from texjax.errors import InputError
from texjax.inputs.normal_maps import KINDS, Normals, find_normals, is_named_normal
from texjax.inputs.ranges import map_range, to_unit
from texjax.inputs.tracing import concrete, namespace, readable, surely

MADE = "height", "normal", "roughness", "occlusion"  # the maps that every finished material has

# How a name may end, and the role of each of the map's channels.
_ENDINGS = {
    r"arm|orm|occlusion_?roughness_?metallic": ("occlusion", "roughness", "metalness"),
    r"rma": ("roughness", "metalness", "occlusion"),
    r"mra": ("metalness", "roughness", "occlusion"),
    r"metallic_?roughness": ("", "roughness", "metalness"),
    r"metallic_?smoothness": ("metalness", "", "", "gloss"),
    r"rough(ness)?|rgh|r": ("roughness",),
    r"gloss(iness)?|smoothness": ("gloss",),
    r"height|disp(lacement)?|bump|h": ("height",),
    r"depth": ("depth",),
    r"(ambient)?occlusion|occ|ao": ("occlusion",),
    r"metal(ness|lic)?": ("metalness",),
}
_OPPOSITES = {"gloss": "roughness", "depth": "height"}
_QUALIFIERS = re.compile(r"(?<=\d)k[-_](metalness|specular)$|(?<=\d)(k|bit)|var(?=\d)|map")


class Relief(NamedTuple):
    """The controls on a material's estimated maps. `make_material` explains each."""

    depth: float = 1.0
    roughness: float = 0.7
    invert_height: bool = False

    def checked(self) -> "Relief":
        """Refuse a control that is out of its range."""
        for name, value, most in ("depth", self.depth, 100), ("roughness", self.roughness, 1):
            if not (isinstance(value, int | float) and 0 <= value <= most):
                raise InputError(f"the {name} must be a number from 0 to {most}, not {value!r}.")
        return self


def last_word(name: str) -> str:
    """Return the word that says what a map is, as the words before it name the material.

    >>> last_word("rough_wood_disp_2k.png"), last_word("Metal01_REFL_4K_METALNESS.jpg")
    ('disp', 'refl')
    """
    return (_words(name) or [PurePath(name).stem])[-1]


def role_of(name: str, picture: Pixels, kinds: Mapping[str, str] | None) -> tuple[str, ...]:
    """Give the roles of a map's channels, or none. Normals are also known by their content.

    >>> role_of("metal_plate_ao.png", np.zeros((1, 1, 1)), None)
    ('occlusion',)
    """
    for ending, roles in _ENDINGS.items():
        if re.search(rf"(^|_)({ending})$", "_".join(_words(name))):
            return roles[: picture.shape[-1]]
    layout = _layout(name, picture, kinds)
    return ("normal",) if layout.in_red or layout.in_alpha else ()


def by_role(maps: Mapping[str, Pixels], kinds: Mapping[str, str] | None) -> dict[str, Pixels]:
    """Name maps by their roles: unpacked, with gloss as roughness, and normals as OpenGL's.

    A map that has no role, or holds more than its roles, keeps its own name too.
    """
    found: dict[str, Pixels] = {}
    for name, picture in maps.items():
        roles, before, channels = role_of(name, picture, kinds), len(found), picture.shape[-1]
        if roles == ("normal",):
            layout = _layout(name, picture, kinds)
            found.setdefault("normal", _as_opengl(name, picture, layout))
            channels += channels == 3 and not (layout.unit or surely(picture[..., 2].std() < 0.02))
        for channel, role in enumerate(roles):
            plane = picture[..., channel : channel + 1]
            if role in _OPPOSITES:
                role, plane = _OPPOSITES[role], 1 - plane
            if role:
                found.setdefault(role, plane)
        if len(found) == before or channels > max(len(roles), 3):
            found[f"{name}_packed" if name in found else name] = picture
    return found


def _words(name: str) -> list[str]:
    return re.findall("[a-z]+", _QUALIFIERS.sub("", PurePath(name).stem.lower()))


def _layout(name: str, picture: Pixels, kinds: Mapping[str, str] | None) -> Normals:
    if name in (kinds or {}) or picture.shape[-1] < 2:
        return KINDS[(kinds or {}).get(name, "data")]
    if is_named_normal(name) and picture.shape[-1] == 3:
        values = readable(picture)
        if not isinstance(values, np.ndarray):
            return KINDS["xyz"]
    values = concrete(picture, f"the map {name}, whose kind map_kinds doesn't give,")
    found = find_normals(name, to_unit(values, map_range(values)))
    return found._replace(in_red=found.in_red or (is_named_normal(name) and not found.in_alpha))


def _as_opengl(name: str, picture: Pixels, layout: Normals) -> Pixels:
    """Make unit vectors whose green points up. Their name may say if it does, or their curl."""
    from texjax.images.normals import points_down  # This imports JAX.

    pixels = to_unit(readable(picture), map_range(picture))
    tilt, xp = pixels[..., [3 if layout.in_alpha else 0, 1]], namespace(pixels)
    said = re.search("dx$|directx$|gl$", last_word(name))
    down = said[0] != "gl" if said else readable(points_down(tilt[:1024, :1024]))
    x, y = 2 * tilt[..., 0] - 1, (2 * tilt[..., 1] - 1) * xp.where(down, np.float32(-1), 1)
    vectors = xp.stack([x, y, xp.sqrt((1 - x**2 - y**2).clip(0))], axis=-1)
    return vectors / xp.linalg.norm(vectors, axis=-1, keepdims=True) / 2 + 0.5

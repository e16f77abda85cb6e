"""Logging input that can be used, but may not be what was meant. Commands and the page show it."""

import logging
import math

import numpy as np

from texjax.arrays import has_alpha, opaque
from texjax.inputs.materials import MaterialOptions, unpack
from texjax.inputs.normal_maps import KINDS, find_normals, is_named_normal
from texjax.inputs.pictures import AS_DATA
from texjax.inputs.ranges import map_range, to_unit
from texjax.inputs.requests import Request, listed

_log = logging.getLogger("texjax")

_LAYOUTS = {
    "xyz": "unit vectors",
    "xy": "x and y in its first two channels, and any others carried as they are",
    "dxt5nm": "x in alpha and y in green",
}


def note_request(given: object, request: Request) -> None:
    """Log an exemplar that is very large or partly transparent, and what its maps are taken for."""
    area, largest = (
        max(math.prod(request.shape), 256**2),
        max(map(math.prod, request.exemplar_shapes)),
    )
    if not request.options.method.neural and largest > 8 * area:
        _log.warning(
            "the exemplar is far larger than the result, which will show only a small part of it. "
            "Try a larger --size, or --scale 0.25."
        )
    for picture, name in zip(listed(given)[0], request.names, strict=True):
        transparent = has_alpha(picture) and request.options.material.alpha != "data"
        if transparent and (share := 1 - float(np.mean(opaque(picture)))) > 0.005:
            _log.warning(f"{share:.0%} of {name} is transparent, and is not copied. {AS_DATA}")
    note_normal_maps(given, request.options.material)


def note_normal_maps(given: object, options: MaterialOptions) -> None:
    """Log what each map is taken for, unless the caller has said, or it is plainly data."""
    for name, picture in unpack(given).maps.items():
        if name in (options.map_kinds or {}):
            continue
        found = find_normals(name, to_unit(picture, map_range(picture)))
        (kind,) = (kind for kind, normals in KINDS.items() if normals == found)
        if kind != "data":
            _log.warning(
                f"{name} is taken for normals, with {_LAYOUTS[kind]}. "
                f"--map-kind {name}=data overrules that."
            )
        elif is_named_normal(name) and picture.shape[-1] > 1:
            _log.warning(
                f"{name} doesn't look like normals, and is carried as it is. "
                f"--map-kind {name}=xyz overrules that."
            )


def note_large_hole(hole: np.ndarray, image: str, mask: str, *, inverted: bool = False) -> None:
    """Log a hole that covers most of a photo. `image` and `mask` are the files' names."""
    if hole.mean() > 0.5:
        _log.warning(
            f"{mask} makes {hole.mean():.0%} of {image} the hole. If that is the wrong way round, "
            f"{'leave out' if inverted else 'give'} --invert-mask."
        )

"""Completing a material: estimating the maps that an exemplar lacks, and finishing its result's.

The height, the roughness and the occlusion are estimated on the exemplar, and carried by the field
as one map. The normals are taken last from the carried height, so they are exactly its gradient.
"""

import math
from collections.abc import Mapping

import jax.numpy as jnp
import numpy as np
from jaxtyping import ArrayLike

from texjax.arrays import colour_of
from texjax.images import relief
from texjax.inputs.materials import Material, MaterialOptions, check_material, unpack
from texjax.inputs.ranges import map_range, to_unit
from texjax.inputs.roles import MADE, Relief, by_role
from texjax.inputs.tracing import namespace, readable
from texjax.inputs.working import ESTIMATES
from texjax.runtime.stepwise import run_part
from texjax.synthesis.resizing import at_size

_ESTIMATED = "height", "roughness", "occlusion"  # the channels of that one map


def estimate_maps(
    photo: ArrayLike | Material,
    *,
    depth: float = 1.0,
    roughness: float = 0.7,
    invert_height: bool = False,
    map_kinds: Mapping[str, str] | None = None,
) -> Material:
    """Give a photo the maps that it lacks, at its own size, with no synthesis.

    The result and the arguments are as in `make_material`. It runs under `jit` and `vmap`.
    """
    (colour, maps), options = unpack(photo), MaterialOptions(map_kinds=map_kinds)
    check_material([colour], maps, options, ["the photo"])
    controls = Relief(depth, roughness, invert_height).checked()
    (_, maps), _ = with_estimates(photo, options, controls)
    maps = {name: at_size(each, colour.shape[:2]) for name, each in maps.items()}
    return completed(Material(colour, maps), colour.shape, controls, (False, False))


def with_estimates(
    photo: object, options: MaterialOptions, controls: Relief
) -> tuple[Material, MaterialOptions]:
    """Name a photo's maps by their roles and add the estimates, with options that suit those."""
    colour, given = unpack(photo)
    maps = by_role(given, options.map_kinds)
    seen = colour_of(colour) if options.alpha == "data" else colour
    if "height" in maps:
        height = at_size(to_unit(maps["height"], map_range(maps["height"])), colour.shape[:2])
    elif "normal" in maps:
        height = run_part(relief.height_of_normals, at_size(maps["normal"], colour.shape[:2]))
    else:
        height = run_part(relief.estimate_height, seen.astype(np.float32))
    if controls.invert_height:
        height = 1 - height
        maps |= {"height": 1 - maps["height"]} if "height" in maps else {}
    numbers = np.float32(controls.depth), np.float32(controls.roughness)
    finish = run_part(relief.estimate_finish, seen.astype(np.float32), height, *numbers)
    parts = readable(height), readable(finish)
    maps[ESTIMATES] = namespace(*parts).concat(parts, axis=-1)
    kinds = {name: kind for name, kind in (options.map_kinds or {}).items() if name in maps}
    kinds |= {name: "data" for name in maps if name not in given}
    kinds |= {"normal": "xyz"} if "normal" in maps else {}
    return Material(colour, maps), options._replace(map_kinds=kinds)


def completed(
    result: Material, exemplar: tuple[int, ...], controls: Relief, wraps: tuple[bool, bool]
) -> Material:
    """Unpack the estimates that a result needs, and derive its normals unless it has its own."""
    maps = dict(result.maps)
    estimates = maps.pop(ESTIMATES)
    made = {name: estimates[..., n : n + 1] for n, name in enumerate(_ESTIMATED)} | maps
    if "normal" not in maps:
        pixels = np.float32(controls.depth * relief.RELIEF * math.sqrt(exemplar[0] * exemplar[1]))
        made["normal"] = run_part(relief.normals_of_height, estimates[..., :1], pixels, wraps=wraps)
    return Material(result.colour, {name: jnp.asarray(made[name]) for name in (*MADE, *made)})

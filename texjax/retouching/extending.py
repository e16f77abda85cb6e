"""Growing a photo outward, by inpainting all that lies around it."""

import math
from collections.abc import Mapping

import jax
import numpy as np
from jaxtyping import ArrayLike, PRNGKeyArray
from scipy import ndimage

from texjax.arrays import colour_of, opaque
from texjax.errors import InputError
from texjax.inputs.masks import check_extend
from texjax.inputs.materials import Material, MaterialOptions
from texjax.inputs.memory import check_memory
from texjax.inputs.pictures import AS_DATA
from texjax.retouching.gaps import WORKING_BYTES, blend, fill_gap, plan_for
from texjax.retouching.layers import as_photo, redrawn
from texjax.runtime.keys import concrete_key
from texjax.runtime.progress import Progress

_SCENE = 0.15  # the share of its variance that a scene has in its tones, and a texture hasn't
_SMOOTH = 0.02  # the local deviation of what is smooth enough to show an error in tone


def extend(
    key: PRNGKeyArray,
    image: ArrayLike | Material,
    shape: tuple[int, int],
    *,
    at: tuple[int, int] | None = None,
    preset: str = "best",
    alpha: str = "transparency",
    map_kinds: Mapping[str, str] | None = None,
    keep_colours: bool = False,
    progress: Progress | None = None,
) -> np.ndarray | Material:
    """Grow a photo outward to `shape`, (height, width). None of its own pixels changes.

    Args:
        image: An image or a `Material`. The result is the same, in NumPy arrays.
        at: The (x, y) of the photo's top left corner in the result. The default centres it.
        preset: "best" joins up the lines that cross the photo's edge, by patch flow, and lets a
            material's maps count in the matching. "fast" does neither.

    Ranges, `alpha`, `map_kinds` and `keep_colours` are as in `synthesize`.
    """
    material = MaterialOptions(alpha, map_kinds, keep_colours)
    shape, place = check_extend(image, shape, at, preset=preset, material=material)
    key, photo = concrete_key(key), as_photo(image, material)
    own = photo.layers()
    values = 4 * sum(layer.shape[-1] for layer in own)
    values += WORKING_BYTES * own[0].shape[-1] * (jax.default_backend() == "cpu")
    check_memory(values * math.prod(shape), f"making {shape[1]}x{shape[0]}", "Choose less.")

    padding = [(part.start, side - part.stop) for part, side in zip(place, shape, strict=True)]
    layers = [np.pad(layer, [*padding, (0, 0)], "symmetric") for layer in own]
    hole = np.pad(np.zeros(own[0].shape[:2], bool), padding, constant_values=True)
    if not hole.any():
        return photo.result(layers, hole, place)
    usable = opaque(layers[0]) & ~hole
    if (plan := plan_for(usable[place], min(own[0].shape[:2]), shape)) is None:
        raise InputError(f"the image is too transparent to copy from. {AS_DATA}")
    size, tone = 1 + min(own[0].shape[:2]) // 8, None
    if _is_scene(own[0], own_tone := _tone(own[0], size)):
        tone = np.pad(own_tone, [*padding, (0, 0)], "edge")  # so a sky stays above its horizon
    field = fill_gap(
        key,
        plan._replace(flow=preset == "best"),
        layers[0],
        shape,
        progress,
        usable=usable,
        kept=usable,
        gap=~usable,
        tone=tone,
        maps=layers[1:],
        outward=True,
    )
    colour, *maps = redrawn(field, layers, hole, keep_colours)
    if tone is not None and not keep_colours:
        colour = blend(layers[0], _shaded(colour, tone, size), hole, plan)
    return photo.result([colour, *maps], hole, place)


def _tone(picture: np.ndarray, size: int) -> np.ndarray:
    """A blur of the colours that show."""
    shown = opaque(picture)[..., None]
    sums = np.dstack([colour_of(picture) * shown, shown])
    for _ in range(2):
        sums = ndimage.uniform_filter(sums, (size, size, 1), mode="nearest")
    return sums[..., :-1] / (sums[..., -1:] + 1e-6)


def _shaded(picture: np.ndarray, tone: np.ndarray, size: int) -> np.ndarray:
    """With this tone in its smooth parts, such as a sky."""
    own, shaded = _tone(picture, size), picture.copy()
    variance = np.mean(_tone(picture**2, size) - own**2, axis=-1, keepdims=True)
    colour_of(shaded)[...] += (tone - own) / (1 + (variance / _SMOOTH**2) ** 2)
    return shaded


def _is_scene(picture: np.ndarray, tone: np.ndarray) -> bool:
    shown = opaque(picture)
    return bool(tone[shown].var(0).sum() > _SCENE * colour_of(picture)[shown].var(0).sum())

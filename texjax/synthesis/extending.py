"""Growing a photo outward, by inpainting all that lies around it."""

import math
from collections.abc import Mapping

import jax
import numpy as np
from jaxtyping import ArrayLike, PRNGKeyArray
from scipy import ndimage

from texjax.errors import InputError
from texjax.inputs.masks import check_extend
from texjax.inputs.materials import Material, MaterialOptions
from texjax.inputs.memory import check_memory
from texjax.inputs.pictures import AS_DATA, colour_of, opaque
from texjax.patch.inpainting import WORKING_BYTES, fill_gap, plan_for
from texjax.runtime.keys import concrete_key
from texjax.runtime.progress import Progress
from texjax.synthesis.layers import as_photo, redrawn

_SCENE = 0.15  # the share of its variance that a scene has in its tones, and a texture hasn't


def extend(
    key: PRNGKeyArray,
    image: ArrayLike | Material,
    shape: tuple[int, int],
    *,
    at: tuple[int, int] | None = None,
    preset: str = "fast",
    alpha: str = "transparency",
    map_kinds: Mapping[str, str] | None = None,
    keep_colours: bool = False,
    progress: Progress | None = None,
) -> np.ndarray | Material:
    """Grow a photo outward to `shape`, (height, width). None of its own pixels changes.

    Args:
        image: An image or a `Material`. The result is the same, in NumPy arrays.
        at: The (x, y) of the photo's top left corner in the result. The default centres it.
        preset: "best" adds patch flow, and lets a material's maps count in the matching.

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
    field = fill_gap(
        key,
        plan._replace(flow=preset == "best"),
        layers[0],
        shape,
        progress,
        usable=usable,
        kept=usable,
        gap=~usable,
        tone=_tone(own[0], padding),
        maps=layers[1:],
        outward=True,
    )
    return photo.result(redrawn(field, layers, hole, keep_colours), hole, place)


def _tone(picture: np.ndarray, padding: list[tuple[int, int]]) -> np.ndarray | None:
    """A blur that goes straight on from each edge, so that a sky stays above its horizon."""
    colour, shown = colour_of(picture), opaque(picture)
    sums, size = np.dstack([colour * shown[..., None], shown]), 1 + min(shown.shape) // 8
    for _ in range(2):
        sums = ndimage.uniform_filter(sums, (size, size, 1), mode="nearest")
    tone = sums[..., :-1] / (sums[..., -1:] + 1e-6)
    if tone[shown].var(0).sum() <= _SCENE * colour[shown].var(0).sum():
        return None
    return np.pad(tone, [*padding, (0, 0)], "edge")

"""Making a photo tile, by inpainting the border where its opposite edges meet."""

import math
from collections.abc import Mapping

import jax
import numpy as np
from jaxtyping import ArrayLike, PRNGKeyArray

from texjax.inputs.masks import check_seamless
from texjax.inputs.materials import Material, MaterialOptions, unpack
from texjax.inputs.memory import check_memory
from texjax.inputs.requests import Tile, kept_axis
from texjax.patch.plan import make_plan
from texjax.retouching.borders import Piece, border_mask, border_pieces
from texjax.retouching.gaps import WORKING_BYTES, fill_gap
from texjax.retouching.layers import as_photo, redrawn
from texjax.runtime.keys import concrete_key
from texjax.runtime.progress import Progress, share

_WHOLE = 4096**2  # pixels. A larger photo's border is redrawn in pieces, to bound the memory.
_PIECE = 3072  # pixels a side


def seamless(
    key: PRNGKeyArray,
    image: ArrayLike | Material,
    *,
    border: float = 0.125,
    preset: str = "fast",
    tile: Tile = True,
    alpha: str = "transparency",
    map_kinds: Mapping[str, str] | None = None,
    keep_colours: bool = False,
    progress: Progress | None = None,
) -> np.ndarray | Material:
    """Make a photo tile at its own size, by redrawing its border from the rest of it.

    Args:
        image: An image or a `Material`. The result is the same, in NumPy arrays. If its light is
            uneven, pass it through `even_light` first.
        border: The width that may change, as a share of the shorter side.
        preset: "best" adds patch flow, and lets a material's maps count in the matching.
        tile: "x" makes only the left and right edges meet, and "y" the top and bottom.

    Ranges, `alpha`, `map_kinds` and `keep_colours` are as in `synthesize`.
    """
    material, (colour, maps) = MaterialOptions(alpha, map_kinds, keep_colours), unpack(image)
    width = check_seamless(image, border, preset=preset, tile=tile, material=material)
    key, shape, across = concrete_key(key), (len(colour), colour.shape[1]), kept_axis(tile)
    area, channels = math.prod(shape), sum(each.shape[-1] for each in (colour, *maps.values()))
    at_once = (area if area <= _WHOLE else _PIECE**2) * (jax.default_backend() == "cpu")
    needed = 4 * area * channels + WORKING_BYTES * at_once * colour.shape[-1]
    check_memory(needed, f"making {shape[1]}x{shape[0]} seamless", "Crop or reduce the photo.")

    def redraw(key: PRNGKeyArray, crops: list[np.ndarray], piece: Piece) -> list[np.ndarray]:
        size, whole = piece.hole.shape, piece.crop is None
        plan = make_plan(size, size, size, tile=whole, block=2 * piece.width)
        field = fill_gap(
            key,
            plan._replace(flow=preset == "best"),
            crops[0],
            size,
            share(progress, [1] * piece.among, piece.number),
            usable=piece.usable,
            kept=~piece.hole,
            gap=piece.gap,
            maps=crops[1:],
        )
        return redrawn(field, crops, piece.hole, keep_colours)

    photo, changed = as_photo(image, material), border_mask(shape, width, across)
    if area <= _WHOLE and across is None:
        whole = Piece(None, np.ones(shape, bool), border_mask(shape, 1), changed, width, 0, 1)
        return photo.result(redraw(key, photo.layers(), whole), changed)
    layers = [layer.copy() for layer in photo.layers()]
    for piece in border_pieces(shape, width, _PIECE, across):
        crops = [layer[piece.crop] for layer in layers]
        crops = redraw(jax.random.fold_in(key, piece.number), crops, piece)
        for layer, crop in zip(layers, crops, strict=True):
            layer[piece.crop] = crop
    return photo.result(layers, changed)

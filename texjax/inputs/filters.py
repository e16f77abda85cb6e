"""SciPy's filters on pictures and masks, with the same answers for arrays that are traced.

SciPy has nothing to compile, and NumPy can work in place, so they serve whenever there are values.
"""

from collections.abc import Callable
from functools import partial
from typing import cast

import jax
import jax.numpy as jnp
import numpy as np
from PIL import Image
from scipy import ndimage

from texjax.arrays import Pixels, Tree
from texjax.inputs.tracing import namespace, values_of


def separable(along: Callable[..., np.ndarray], picture: Pixels) -> Pixels:
    """Apply a linear filter, `along(array, axis=axis)`, down the columns and along the rows."""
    if (values := values_of(picture)) is not None:
        return along(along(values, axis=0), axis=1)
    down, across = (along(np.eye(side, dtype=np.float32), axis=0) for side in picture.shape[:2])
    return jnp.einsum("ah,bw,hw...->ab...", down, across, picture, precision="highest")


def box_mean(picture: Pixels, side: int, mode: str = "reflect") -> Pixels:
    """Average over a square around each pixel."""
    return separable(partial(ndimage.uniform_filter1d, size=side, mode=mode), picture)


def enlarged(picture: Pixels, shape: tuple[int, ...]) -> Pixels:
    """Interpolate a picture bilinearly."""
    if (values := values_of(picture)) is None:
        return jax.image.resize(picture, (*shape, picture.shape[-1]), "linear")
    planes = (Image.fromarray(plane) for plane in np.moveaxis(values, -1, 0))
    size = shape[1], shape[0]
    return np.dstack([np.asarray(x.resize(size, Image.Resampling.BILINEAR)) for x in planes])


def grown(mask: Pixels, side: int) -> Pixels:
    """Mark each pixel that has any of the mask in the square around it."""
    if (values := values_of(mask)) is not None:
        return ndimage.maximum_filter(values, side)
    return box_mean(mask.astype(np.float32), side) > 0.1 / side**2


def depths(mask: Pixels, metric: str) -> Pixels:
    """Count the steps out of a mask, in the "chessboard" or the "taxicab" metric."""
    if (values := values_of(mask)) is not None:
        return ndimage.distance_transform_cdt(values, metric)
    return _flooded(mask, metric)[0]


def nearest(mask: Pixels) -> tuple[Pixels, Pixels]:
    """Index the nearest pixel outside a mask, for each pixel. If traced, it is by taxicab steps."""
    if (values := values_of(mask)) is not None:
        rows, columns = ndimage.distance_transform_edt(values, None, False, True)
        return rows, columns
    return divmod(_flooded(mask, "taxicab")[1], mask.shape[1])


def put(array: Pixels, index: Tree, value: Pixels) -> Pixels:
    """Return an array with `array[index] = value`. If both have values, that is done in place."""
    if isinstance(array, np.ndarray) and values_of(value) is not None:
        array[index] = value
        return array
    return jnp.asarray(array).at[index].set(value)


def restored(new: Pixels, old: Pixels, where: Pixels) -> Pixels:
    """Give a new picture the old one's pixels under a mask. With values, that is done in place."""
    if namespace(new, old, where) is not np:
        return jnp.where(where[..., None], old, new)
    np.copyto(cast(np.ndarray, new), old, where=np.asarray(where)[..., None])
    return new


def _flooded(mask: Pixels, metric: str) -> tuple[jax.Array, jax.Array]:
    """Find each pixel's depth and the number of a nearest pixel outside, a step at a time."""
    (height, width), far = mask.shape, sum(mask.shape)
    moves = np.argwhere(ndimage.generate_binary_structure(2, 1 + (metric == "chessboard")))

    def step(state: tuple[jax.Array, ...]) -> tuple[jax.Array, ...]:
        _, depth, origin = state
        wide = jnp.pad(depth, 1, constant_values=far), jnp.pad(origin, 1)
        for y, x in moves:
            theirs, offered = (each[y : y + height, x : x + width] for each in wide)
            origin, depth = (
                jnp.where(theirs + 1 < depth, offered, origin),
                depth.clip(0, theirs + 1),
            )
        return (depth != state[1]).any(), depth, origin

    numbers = jnp.arange(mask.size, dtype=jnp.int32).reshape(mask.shape)
    first: tuple[jax.Array, ...] = jnp.any(mask), far * jnp.asarray(mask, jnp.int32), numbers
    _, depth, origin = jax.lax.while_loop(lambda state: state[0], step, first)
    return depth, origin

"""Resizing a picture that may be partly transparent."""

import logging
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from texjax.inputs.pictures import Pixels, has_alpha, opaque
from texjax.inputs.sizes import Shape
from texjax.ops.pyramid import blur, resize

_log = logging.getLogger("texjax")


def at_sizes(
    pictures: Sequence[Pixels], shapes: Sequence[Shape], *, resampled: bool, asked: bool
) -> list[Pixels]:
    """`resampled` is whether they will be later, and `asked` whether the caller chose the sizes."""
    sized = []
    for picture, shape in zip(pictures, shapes, strict=True):
        if shape != picture.shape[:2] and not asked:
            sizes = (*picture.shape[1::-1], *shape[::-1])
            _log.warning("shrank the exemplar from %dx%d to %dx%d; a scale overrides that", *sizes)
        if has_alpha(picture) and (resampled or shape != picture.shape[:2]):
            picture = _bleed_colours(jnp.asarray(picture, jnp.float32))
        sized.append(at_size(picture, shape))
    return sized


def at_size(picture: Pixels, shape: tuple[int, ...]) -> Pixels:
    picture = picture.astype(np.float32, copy=False)
    if picture.shape[:2] == shape:
        return picture
    return jnp.clip(resize(jnp.asarray(picture), shape), 0, 1)


@jax.jit
def _bleed_colours(picture: Float[Array, "h w c"]) -> Float[Array, "h w c"]:
    """Paint transparent pixels like the nearest that show, or resampling would mix theirs in."""
    colour, shown = picture[..., :-1], opaque(picture)[..., None]
    sums = jnp.concatenate([colour * shown, shown], axis=-1)
    sums = blur(sums, 3.0, radius=8) + 1e-4 * jnp.mean(sums, axis=(0, 1), keepdims=True)
    return picture.at[..., :-1].set(jnp.where(shown, colour, sums[..., :-1] / sums[..., -1:]))

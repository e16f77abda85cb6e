"""How far apart two patches' guide maps are: equations 7 to 9 of Zhou et al. (2023)."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from texjax.ops.blocks import count_patches
from texjax.ops.nearest import squared_length
from texjax.ops.patch_products import number_patches


class GuideMaps(NamedTuple):
    """A map of the source, and one of what is wanted. Without a weight, the paper's is used."""

    source: Array | np.ndarray
    target: Array | np.ndarray
    weight: float | Array | None = None


def _labels(a: Array, b: Array) -> Array:
    return (squared_length(a - b) > 0).astype(a.dtype)


def _progression(a: Array, b: Array) -> Array:
    return squared_length(a - b)


def _orientation(a: Array, b: Array) -> Array:
    return 1 - abs(a[..., 0] * b[..., 0] + a[..., 1] * b[..., 1])


DISTANCES: dict[str, Callable[[Array, Array], Array]] = {
    "labels": _labels,
    "progression": _progression,
    "orientation": _orientation,
}


def published_weight(kind: str, beside_progression: bool) -> float:
    return 10.0 if kind != "orientation" else 1.0 if beside_progression else 5.0


def guide_distances(
    kind: str, target: Float[Array, "H W g"], source: Float[Array, "h w g"], size: int, stride: int
) -> Float[Array, "n m"]:
    """The mean over a patch of the distance between its pixels, for every pair of patches."""
    if kind == "orientation":
        target, source = (
            field * jax.lax.rsqrt(squared_length(field) + 1e-12)[..., None]
            for field in (target, source)
        )
    ours, theirs = (
        jnp.moveaxis(number_patches(_patches(image, size, stride), size, stride), 0, 2)
        for image in (target, source)
    )

    def add_row(total: Array, rows: tuple[Array, Array]) -> tuple[Array, None]:
        pairs = zip(*map(jnp.unstack, rows), strict=True)
        return sum((DISTANCES[kind](a[:, None], b[None]) for a, b in pairs), total), None

    # Like one term, so that on a mesh the first total has the type of the last.
    empty = jnp.zeros_like(DISTANCES[kind](ours[0, 0, :, None], theirs[0, 0, None]))
    return jax.lax.scan(add_row, empty, (ours, theirs))[0] / size**2


def _patches(image: Float[Array, "h w g"], size: int, stride: int) -> Float[Array, "n m s s g"]:
    """As `unfold`, but by slices, one axis at a time. A TPU would gather its patches one by one."""
    for axis, count in enumerate(count_patches(image.shape, size, stride)):
        span = stride * (count - 1) + 1
        taps = [jax.lax.slice_in_dim(image, i, i + span, stride, axis) for i in range(size)]
        image = jnp.stack(taps, axis=2 + axis)
    return image

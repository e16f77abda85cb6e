"""Guide maps (Zhou et al., 2023), stretched over the exemplar and over the result.

Each has a form that can be resampled: a label is the bits of its number, and an orientation is a
doubled angle.
"""

from collections.abc import Mapping
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from texjax.arrays import Pixels, Shape
from texjax.guides import orientation
from texjax.guides.progression import match_histogram, stretch
from texjax.images.augmentation import augment, warp
from texjax.losses.guided_correspondence import GuideMaps
from texjax.ops.pyramid import resize
from texjax.ops.sharding import varying_like

Guides = Mapping[str, GuideMaps]  # by kind


def label_maps(source: Pixels, target: Pixels, count: int, size: Shape, shape: Shape) -> GuideMaps:
    """Stretch two maps of numbers below `count` over an exemplar of `size` and a result."""
    return GuideMaps(_bits(source, count, size), _bits(target, count, shape))


def progression_maps(
    source: Pixels, target: Pixels, size: Shape, shape: Shape, *, paper: bool
) -> GuideMaps:
    """Stretch two grey maps likewise. The paper gives the target the source's histogram."""
    ours, theirs = stretch(resize(jnp.asarray(source), size)), resize(jnp.asarray(target), shape)
    return GuideMaps(ours, match_histogram(theirs, ours) if paper else jnp.clip(theirs, 0, 1))


def orientation_maps(exemplar: Pixels, target: Pixels, shape: Shape) -> GuideMaps:
    """Measure the exemplar's orientations, and read those that a picture asks for."""
    return GuideMaps(
        orientation.measure(jnp.asarray(exemplar)), orientation.read_field(target, shape)
    )


def augment_guide(guide: Pixels, kind: str, transforms: np.ndarray) -> Float[Array, "copies h w g"]:
    """Transform a source's map as each copy of the exemplar is transformed."""
    copies = augment(guide, transforms, interpolate=False)
    if kind == "orientation" and len(transforms) > 1:
        return jax.vmap(orientation.transformed)(copies, jnp.asarray(transforms))
    return copies


def warp_guide(guide: Pixels, kind: str, transform: Array) -> Float[Array, "h w g"]:
    copy = warp(guide, transform, interpolate=False)
    return orientation.transformed(copy, transform) if kind == "orientation" else copy


@partial(jax.jit, static_argnames=("kind", "shape"))
def resize_guide(guide: Float[Array, "h w g"], kind: str, shape: Shape) -> Float[Array, "H W g"]:
    if kind == "labels":
        return jax.image.resize(guide, (*shape, guide.shape[-1]), "nearest")
    return resize(guide, shape)


def _bits(labels: Pixels, count: int, shape: Shape) -> Float[Array, "h w bits"]:
    """Resize each label's share and take the largest, which keeps an enlarged outline smooth."""

    def keep_larger(best: tuple[Array, Array], label: Array) -> tuple[tuple[Array, Array], None]:
        share = resize((labels == label)[..., None].astype(jnp.float32), shape)
        return (jnp.maximum(share, best[0]), jnp.where(share > best[0], label, best[1])), None

    zeros = jnp.zeros((*shape, 1), jnp.float32)
    start = varying_like((zeros, zeros.astype(jnp.int32)), labels)
    (_, largest), _ = jax.lax.scan(keep_larger, start, jnp.arange(count, dtype=jnp.int32))
    powers = np.arange(max(count - 1, 1).bit_length())[None, None]
    return ((largest >> powers) & 1).astype(jnp.float32)

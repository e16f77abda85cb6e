"""Guide maps at the sizes of the exemplar and the result, in a form that can be resampled.

A label is the bits of its number, and an orientation a doubled angle.
"""

from collections.abc import Mapping
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from texjax.arrays import Pixels, Shape
from texjax.guides import orientation
from texjax.guides.progression import estimate_progression, match_histogram, stretch
from texjax.images.augmentation import augment, warp
from texjax.inputs.guides import GuideOptions
from texjax.losses.guide_distances import GuideMaps
from texjax.ops.pyramid import resize
from texjax.ops.sharding import varying_like

Guides = Mapping[str, GuideMaps]  # by kind


def make_guides(options: GuideOptions, exemplar: Pixels, shape: Shape, *, paper: bool) -> Guides:
    """Stretch the source's maps over the exemplar, and the target's over the result."""
    size, guides = (len(exemplar), exemplar.shape[1]), {}
    if (labels := options.labels) is not None:
        from texjax.guides.labels import Labels, number_labels  # which imports SciPy

        labels = labels if isinstance(labels, Labels) else number_labels(*labels)
        guides["labels"] = GuideMaps(
            _bits(labels.source, labels.count, size), _bits(labels.target, labels.count, shape)
        )
    if options.progression is not None:
        given, wanted = options.progression
        source = estimate_progression(exemplar) if isinstance(given, str) else jnp.asarray(given)
        source, target = stretch(resize(source, size)), resize(jnp.asarray(wanted), shape)
        target = match_histogram(target, source) if paper else jnp.clip(target, 0, 1)
        guides["progression"] = GuideMaps(source, target)
    if options.orientation is not None:
        target = orientation.read_field(options.orientation, shape)
        guides["orientation"] = GuideMaps(orientation.measure(jnp.asarray(exemplar)), target)
    return guides


def augment_guide(guide: Pixels, kind: str, transforms: np.ndarray) -> Float[Array, "copies h w g"]:
    """A source's map in each copy of the exemplar."""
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


@partial(jax.jit, static_argnames=("count", "shape"))
def _bits(labels: Int[Array, "H W"], count: int, shape: Shape) -> Float[Array, "h w bits"]:
    """Resizing each label's share, and taking the largest, keeps an enlarged outline smooth."""

    def keep_larger(best: tuple[Array, Array], label: Array) -> tuple[tuple[Array, Array], None]:
        share = resize((labels == label)[..., None].astype(jnp.float32), shape)
        return (jnp.maximum(share, best[0]), jnp.where(share > best[0], label, best[1])), None

    start = varying_like((jnp.zeros((*shape, 1)), jnp.zeros((*shape, 1), jnp.int32)), labels)
    (_, largest), _ = jax.lax.scan(keep_larger, start, jnp.arange(count))
    powers = np.arange(max(count - 1, 1).bit_length())[None, None]
    return ((largest >> powers) & 1).astype(jnp.float32)

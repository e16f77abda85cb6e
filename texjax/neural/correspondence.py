"""The guided correspondence loss (Zhou et al., 2023) on one layer of a backbone.

Synthesis makes terms of an objective from it, and the generators train on it.
"""

import math
from collections.abc import Iterable
from dataclasses import dataclass, field

import jax
import jax.numpy as jnp
from jax.tree_util import Partial, register_dataclass
from jaxtyping import Array, Bool, Float

from texjax.arrays import STATIC
from texjax.guides.maps import Guides, augment_guide, resize_guide
from texjax.guides.orientation import as_vectors
from texjax.images.augmentation import augment
from texjax.images.exemplar import Exemplar
from texjax.losses.guided_correspondence import DISTANCES, GuideMaps, guided_correspondence_loss
from texjax.networks.backbone import Backbone
from texjax.neural.objective import Term, features_at, layer_stride
from texjax.neural.problem import Window
from texjax.ops.blocks import count_patches

_FEWEST_PATCHES = 9  # a source with fewer offers nothing to choose from


@register_dataclass
@dataclass(frozen=True)
class Patches:
    """Which neural patches are compared, and how. The defaults are the paper's."""

    layer: str = field(metadata=STATIC)
    size: int = field(default=7, metadata=STATIC)
    stride: int = field(default=3, metadata=STATIC)
    occurrence: float | Array = 0.05
    shared: bool = field(default=True, metadata=STATIC)  # a patch's copies are counted as one
    bandwidth: float | Array = 0.5

    def count(self, shape: tuple[int, ...]) -> int:
        """Count the patches of an image of this shape."""
        sides = tuple(side // layer_stride(self.layer) for side in shape[:2])
        return math.prod(max(count, 0) for count in count_patches(sides, self.size, self.stride))

    def suits(self, source: tuple[int, ...], target: tuple[int, ...]) -> bool:
        """Say whether images of these shapes have enough patches to be compared."""
        return self.count(source) >= _FEWEST_PATCHES and self.count(target) > 0


PUBLISHED = tuple(map(Patches, ("relu2_1", "relu3_1", "relu4_1")))


def source_features(
    backbone: Backbone, copies: Float[Array, "copies h w c"], kinds: Iterable[Patches]
) -> dict[str, Float[Array, "copies _ _ _"]]:
    """Stack the features of an exemplar's copies. They are found one by one, to save memory."""
    layers = tuple(kind.layer for kind in kinds)
    each = [features_at(backbone, copy, layers, "reflect") for copy in copies]
    return {layer: jnp.stack([features[layer] for features in each]) for layer in layers}


def correspondence_loss(
    features: Float[Array, "H W c"],
    patches: Patches,
    source: Float[Array, "copies h w c"],
    guides: Guides,
    usable: Bool[Array, "copies h w"] | None = None,
    origins: Float[Array, "copies h w 2"] | None = None,
) -> Float[Array, ""]:
    """Compute the loss at one layer. `guides` are of any size, with a source map for each copy."""

    def at_size(kind: str) -> GuideMaps | None:
        if kind not in guides:
            return None
        size = source.shape[1], source.shape[2]
        theirs = jax.vmap(lambda each: resize_guide(each, kind, size))(guides[kind].source)
        ours = resize_guide(guides[kind].target, kind, features.shape[:2])
        if kind == "orientation":
            theirs, ours = as_vectors(theirs), as_vectors(ours)
        return GuideMaps(theirs, ours)

    return guided_correspondence_loss(
        features,
        source,
        occurrence=patches.occurrence,
        labels=at_size("labels"),
        progression=at_size("progression"),
        orientation=at_size("orientation"),
        usable=usable,
        origins=origins,
        size=patches.size,
        stride=patches.stride,
        bandwidth=patches.bandwidth,
    )


def correspondence_terms(
    backbone: Backbone, exemplar: Exemplar, guides: Guides, window: Window, kinds: Iterable[Patches]
) -> list[Term]:
    """Make a term for each of `kinds` with enough patches. `exemplar` is already at the scale."""
    kinds = [kind for kind in kinds if kind.suits(exemplar.shape, window.shape)]
    transforms, augmented = exemplar.transforms, len(exemplar.transforms) > 1
    sources = source_features(backbone, augment(exemplar.pixels, transforms), kinds)
    image = jax.ShapeDtypeStruct((*window.shape, exemplar.pixels.shape[-1]), jnp.float32)
    targets = features_at.eval_shape(backbone, image, tuple(sources), "reflect")

    def term(patches: Patches) -> Term:
        theirs, ours = sources[patches.layer].shape[1:3], targets[patches.layer].shape[:2]
        maps = {
            kind: GuideMaps(
                augment_guide(resize_guide(source, kind, theirs), kind, transforms),
                resize_guide(window.view(resize_guide(target, kind, window.size)), kind, ours),
            )
            for kind, (source, target, _) in guides.items()
            if kind in DISTANCES
        }
        loss = Partial(
            correspondence_loss,
            patches=patches,
            source=sources[patches.layer],
            guides=maps,
            usable=exemplar.usable(theirs) if augmented or exemplar.mask is not None else None,
            origins=exemplar.origins(theirs) if augmented and patches.shared else None,
        )
        return Term(patches.layer, 1.0, loss, "correspondence")

    return [term(patches) for patches in kinds]

"""The guided correspondence loss on a generator's pictures."""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from texjax.losses.guide_distances import GuideMaps
from texjax.neural.correspondence import Patches, correspondence_loss, source_features
from texjax.neural.objective import features_at
from texjax.training.model import State

# A small crop can't use the whole exemplar, so it has no occurrence penalty.
SMALL = (Patches("relu3_1", 3, 2, 0.0),)


def sources(backbone: Any, copies: Array, kinds: tuple[Patches, ...]) -> dict[str, Any]:
    return {"features": source_features(backbone, copies, kinds)}


def correspondence(
    state: State,
    images: Float[Array, "b h w c"],
    kinds: tuple[Patches, ...],
    guides: tuple[str, Array, Array] | None = None,
) -> Float[Array, ""]:
    """The mean loss of the images. `guides` is a kind, the copies' maps and the images' maps."""
    backbone, layers = state.lessons["backbone"], tuple(kind.layer for kind in kinds)

    def loss(image: Array, wanted: Any) -> Array:
        total, features = jnp.float32(0), features_at(backbone, image, layers, "reflect")
        maps = {guides[0]: GuideMaps(guides[1], wanted)} if guides else {}
        for kind in kinds:
            source = state.lessons["features"][kind.layer]
            total += correspondence_loss(features[kind.layer], kind, source, maps)
        return total

    return jnp.mean(jax.vmap(loss)(images, guides and guides[2]))

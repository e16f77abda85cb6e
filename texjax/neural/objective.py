"""A weighted sum of losses on one pass through a backbone. Every neural method is one of these."""

from collections.abc import Callable, Iterable
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from flax import struct
from jaxtyping import Array, Float

from texjax.networks.backbone import NETWORKS, Backbone
from texjax.ops.padding import wrap
from texjax.ops.pyramid import resize

PIXELS = "pixels"  # in place of a layer: the image itself


class Term(struct.PyTreeNode):
    """`weight * loss(features at layer)`. The loss is a `Partial`, so its targets are leaves."""

    layer: str = struct.field(pytree_node=False)
    weight: float | Array
    loss: Callable[[Array], Array]


class Objective(struct.PyTreeNode):
    backbone: Backbone | None  # none if every term is on the pixels
    terms: list[Term]
    padding: str = struct.field(pytree_node=False)
    rim: tuple[int, int] = struct.field(pytree_node=False, default=(0, 0))  # to wrap around

    def __call__(self, image: Float[Array, "h w c"]) -> Float[Array, ""]:
        layers = tuple(dict.fromkeys(term.layer for term in self.terms if term.layer != PIXELS))
        image = wrap(image, self.rim)
        features = {PIXELS: image}
        if layers:
            features |= features_at(self.backbone, image, layers, self.padding)
        return jnp.sum(jnp.stack([t.weight * t.loss(features[t.layer]) for t in self.terms]))


@partial(jax.jit, static_argnames=("layers", "padding"))
def features_at(
    backbone: Backbone, image: Float[Array, "h w c"], layers: tuple[str, ...], padding: str
) -> dict[str, Array]:
    """VGG-19's `layers`, with average pooling. A ResNet gives its stages of the same sizes."""
    names = {layer: layer for layer in layers}
    if backbone.name != "vgg19":
        # A ResNet halves its input at once, and would paint a blur.
        image = resize(image, (2 * image.shape[0], 2 * image.shape[1]))
        names = {layer: backbone.stages[layer_stride(layer).bit_length() - 1] for layer in layers}
    features = backbone(image, names.values(), pooling="average", padding=padding)
    return {layer: features[name] for layer, name in names.items()}


def layer_stride(layer: str) -> int:
    """How many pixels of the image one of a layer's spans: its stride."""
    return NETWORKS["vgg19"].smallest_side(layer)


def activation_scales(backbone: Backbone, layers: Iterable[str]) -> dict[str, Array]:
    """Each layer's root mean square on a fixed pattern. It tells the scale of the weights."""
    y, x, channel = np.indices((64, 64, 3), np.float32)
    probe = 0.5 + 0.25 * np.sin((y * y + x * (x + y)) / 80 + channel)
    features = features_at(backbone, jnp.asarray(probe), tuple(layers), "reflect")
    return jax.tree.map(lambda f: jnp.sqrt(jnp.mean(f**2)), features)

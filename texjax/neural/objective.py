"""A weighted sum of losses on one pass through a backbone. Every neural method is one of these."""

from collections.abc import Callable, Iterable
from functools import partial
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from flax import struct
from jax.tree_util import Partial
from jaxtyping import Array, Float

from texjax.errors import InputError
from texjax.networks.backbone import NETWORKS, Backbone
from texjax.ops.padding import wrap
from texjax.ops.pyramid import resize

PIXELS = "pixels"  # in place of a layer: the image itself


class Term(struct.PyTreeNode):
    """One part of a neural method's loss: `weight * loss(features at layer)`.

    Attributes:
        layer: One of VGG-19's, such as "relu2_1", or "pixels" for the image itself.
        loss: From (height, width, channels) to a scalar. Bind its targets with
            `jax.tree_util.Partial`, or they are compiled in.
        name: What `history` and `loss_weights` call it. `extra_terms` sets it.
    """

    layer: str = struct.field(pytree_node=False)
    weight: float | Array
    loss: Callable[[Array], Array]
    name: str = struct.field(pytree_node=False, default="")

    def __post_init__(self) -> None:
        object.__setattr__(self, "loss", as_pytree(self.loss))


class Objective(struct.PyTreeNode):
    backbone: Backbone | None  # none if every term is on the pixels
    terms: list[Term]
    padding: str = struct.field(pytree_node=False)
    rim: tuple[int, int] = struct.field(pytree_node=False, default=(0, 0))  # to wrap around
    factors: dict[str, float | Array] = struct.field(default_factory=dict)  # on weights, by name

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys(term.name for term in self.terms))

    def __call__(self, image: Float[Array, "h w c"]) -> Float[Array, ""]:
        return self.with_terms(image)[0]

    def with_terms(
        self, image: Float[Array, "h w c"]
    ) -> tuple[Float[Array, ""], Float[Array, " names"]]:
        """The loss, and the sum of the terms of each name before its factor."""
        layers = tuple(dict.fromkeys(term.layer for term in self.terms if term.layer != PIXELS))
        image = wrap(image, self.rim)
        features = {PIXELS: image}
        if layers:
            features |= features_at(self.backbone, image, layers, self.padding)
        values = [term.weight * _value(term, features[term.layer]) for term in self.terms]
        pairs = list(zip(self.terms, values, strict=True))
        total = jnp.sum(jnp.stack([self.factors.get(t.name, 1.0) * value for t, value in pairs]))
        return total, jnp.stack([sum(v for t, v in pairs if t.name == n) for n in self.names])


def _value(term: Term, features: Float[Array, "h w c"]) -> Float[Array, ""]:
    value = term.loss(features)
    if jnp.shape(value) != ():
        raise InputError(f"the term {term.name} gives shape {jnp.shape(value)}. Take its mean.")
    return jnp.asarray(value)


@partial(jax.jit, static_argnames=("layers", "padding"))
def features_at(
    backbone: Backbone, image: Float[Array, "h w c"], layers: tuple[str, ...], padding: str
) -> dict[str, Array]:
    """VGG-19's `layers`, with average pooling. A ResNet gives its stages of the same sizes.

    They are float32 whatever the backbone's type, so that every sum over them is.
    """
    names = {layer: layer for layer in layers}
    if backbone.name != "vgg19":
        # A ResNet halves its input at once, and would paint a blur.
        image = resize(image, (2 * image.shape[0], 2 * image.shape[1]))
        names = {layer: backbone.stages[layer_stride(layer).bit_length() - 1] for layer in layers}
    features = backbone(image, names.values(), pooling="average", padding=padding)
    return {layer: features[name].astype(jnp.float32) for layer, name in names.items()}


def layer_stride(layer: str) -> int:
    """How many pixels of the image one of a layer's spans: its stride."""
    return NETWORKS["vgg19"].smallest_side(layer)


def activation_scales(backbone: Backbone, layers: Iterable[str]) -> dict[str, Array]:
    """Each layer's root mean square on a fixed pattern. It tells the scale of the weights."""
    y, x, channel = np.indices((64, 64, 3), np.float32)
    probe = 0.5 + 0.25 * np.sin((y * y + x * (x + y)) / 80 + channel)
    features = features_at(backbone, jnp.asarray(probe), tuple(layers), "reflect")
    return jax.tree.map(lambda f: jnp.sqrt(jnp.mean(f**2)), features)


T = TypeVar("T")


def as_pytree(function: T) -> T | Partial:
    """A plain function as a `Partial`. Anything else comes back as it is."""
    leaves = jax.tree.leaves(function)
    plain = callable(function) and leaves and leaves[0] is function
    return Partial(function) if plain else function

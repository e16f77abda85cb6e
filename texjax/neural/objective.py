"""The loss that every neural method lowers: a weighted sum of terms on a backbone's features."""

from collections.abc import Callable
from functools import partial
from typing import TypeVar

import jax
import jax.numpy as jnp
from flax import struct
from jax.tree_util import Partial
from jaxtyping import Array, ArrayLike, Float

from texjax.errors import InputError, check_choice
from texjax.losses.checks import as_jax
from texjax.networks.backbone import NETWORKS, Backbone
from texjax.ops.padding import PADDINGS, wrap
from texjax.ops.pyramid import POOLINGS, resize

T = TypeVar("T")

PIXELS = "pixels"  # in place of a layer: the image itself
VGG_LAYERS = NETWORKS["vgg19"].all_layers


class Term(struct.PyTreeNode):
    """One part of a neural method's loss: `weight * loss(backbone(image, layer)[layer])`.

    Attributes:
        layer: One of the backbone's, such as "relu2_1", or "pixels" for the image itself.
        loss: A function from (height, width, channels) to a scalar. Bind its targets with
            `jax.tree_util.Partial`, or they are compiled in.
        name: What `history` and `loss_weights` call it. `extra_terms` sets it.
        pooling: As in a call of the backbone, and with the same default.
        padding: Likewise. Terms that pool and pad alike share one pass through the network.
    """

    layer: str = struct.field(pytree_node=False)
    weight: float | Array
    loss: Callable[[Array], Array]
    name: str = struct.field(pytree_node=False, default="")
    pooling: str = struct.field(pytree_node=False, default="max")
    padding: str = struct.field(pytree_node=False, default="zeros")

    def __post_init__(self) -> None:
        object.__setattr__(self, "loss", as_pytree(self.loss))

    def check(self) -> None:
        """Refuse a layer, a pooling or a padding that no backbone has."""
        layers = (layer for network in NETWORKS.values() for layer in network.all_layers)
        check_choice("layer", self.layer, dict.fromkeys((PIXELS, *layers)))
        check_choice("pooling", self.pooling, POOLINGS)
        check_choice("padding", self.padding, PADDINGS)


class Objective(struct.PyTreeNode):
    """The sum of `terms`, as a function of the image."""

    backbone: Backbone | None  # None will do if every term is on the pixels
    terms: list[Term]
    rim: tuple[int, int] = struct.field(pytree_node=False, default=(0, 0))  # to wrap around
    factors: dict[str, float | Array] = struct.field(default_factory=dict)  # on weights, by name

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys(term.name for term in self.terms))

    def __call__(self, image: ArrayLike) -> Float[Array, ""]:
        return self.with_terms(image)[0]

    def with_terms(self, image: ArrayLike) -> tuple[Float[Array, ""], dict[str, Array]]:
        """Return the loss, and the sum of the terms of each name before its factor."""
        values, whole = dict.fromkeys(self.names, jnp.float32(0)), wrap(as_jax(image), self.rim)
        for term, features in zip(self.terms, self._features(whole), strict=True):
            if jnp.shape(value := term.loss(features)) != ():
                raise InputError(
                    f"the term {term.name} gives shape {jnp.shape(value)}. Take its mean."
                )
            values[term.name] += jnp.float32(term.weight * value)
        weighted = (jnp.float32(self.factors.get(name, 1)) * values[name] for name in values)
        return sum(weighted, jnp.float32(0)), values

    def _features(self, image: Float[Array, "h w c"]) -> list[Array]:
        """Find what each term reads, in as few passes through the backbone as will do."""
        ways = [(term.padding, term.pooling, term.layer in VGG_LAYERS) for term in self.terms]
        reads = list(zip(ways, (term.layer for term in self.terms), strict=True))
        passes = {}
        for way in dict.fromkeys(ways):
            layers = tuple(dict.fromkeys(n for own, n in reads if own == way and n != PIXELS))
            passes[way] = features_at(self.backbone, image, layers, *way[:2]) if layers else {}
        return [image if layer == PIXELS else passes[way][layer] for way, layer in reads]


@partial(jax.jit, static_argnames=("layers", "padding", "pooling"))
def features_at(
    backbone: Backbone,
    image: Float[Array, "h w c"],
    layers: tuple[str, ...],
    padding: str,
    pooling: str = "average",
) -> dict[str, Array]:
    """Return the features at `layers`. For VGG-19's, a ResNet gives its stages of the same sizes.

    They are float32 whatever the backbone's type, so that every sum over them is.
    """
    names = {layer: layer for layer in layers}
    if backbone.name != "vgg19" and set(layers) <= set(VGG_LAYERS):
        # A ResNet halves its input at once, and would paint a blur.
        image = resize(image, (2 * image.shape[0], 2 * image.shape[1]))
        names = {layer: backbone.stages[layer_stride(layer).bit_length() - 1] for layer in layers}
    features = backbone(image, names.values(), pooling=pooling, padding=padding)
    return {layer: features[name].astype(jnp.float32) for layer, name in names.items()}


def layer_stride(layer: str) -> int:
    """Return the step, in pixels of the image, between neighbours in one of VGG-19's layers."""
    return NETWORKS["vgg19"].smallest_side(layer)


def as_pytree(function: T) -> T | Partial:
    """Wrap a plain function in a `Partial`, so that it can be an argument. Leave anything else."""
    leaves = jax.tree.leaves(function)
    plain = callable(function) and leaves and leaves[0] is function
    return Partial(function) if plain else function

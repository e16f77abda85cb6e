"""The loss that every neural method lowers: a weighted sum of terms on a backbone's features."""

import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from flax import struct
from jax.tree_util import Partial
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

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
        random: Whether it is called as `loss(key, features)`.
    """

    layer: str = struct.field(pytree_node=False)
    weight: float | Array
    loss: Callable[..., Array]
    name: str = struct.field(pytree_node=False, default="")
    pooling: str = struct.field(pytree_node=False, default="max")
    padding: str = struct.field(pytree_node=False, default="zeros")
    random: bool = struct.field(pytree_node=False, default=False)

    def __post_init__(self) -> None:
        object.__setattr__(self, "loss", as_pytree(self.loss))

    def check(self) -> None:
        """Refuse a layer, a pooling or a padding that no backbone has."""
        layers = (layer for network in NETWORKS.values() for layer in network.all_layers)
        check_choice("layer", self.layer, dict.fromkeys((PIXELS, *layers)))
        check_choice("pooling", self.pooling, POOLINGS)
        check_choice("padding", self.padding, PADDINGS)


class Measure(NamedTuple):
    """A term before it has seen an exemplar. Given its features, `loss_for` gives the loss."""

    name: str
    layer: str
    loss_for: Callable[[Array], Callable[..., Array]]
    weight: float = 1.0
    random: bool = False


@partial(jax.jit, static_argnums=(2, 3))
def measured(
    backbone: Backbone | None, exemplar: Array, measures: tuple[Measure, ...], padding: str
) -> list[Term]:
    """Make each measure's term, from one pass of the exemplar through the backbone.

    All the papers pool by the average, which gives smoother gradients than the maximum.
    """
    terms = [
        Term(m.layer, m.weight, jnp.sum, m.name, "average", padding, m.random) for m in measures
    ]
    pairs = zip(terms, measures, Objective(backbone, terms).features(exemplar), strict=True)
    return [term.replace(loss=measure.loss_for(found)) for term, measure, found in pairs]


class Objective(struct.PyTreeNode):
    """The sum of `terms`, as a function of the image."""

    backbone: Backbone | None  # None will do if every term is on the pixels
    terms: list[Term]
    rim: tuple[int, int] = struct.field(pytree_node=False, default=(0, 0))  # to wrap around
    factors: dict[str, float | Array] = struct.field(default_factory=dict)  # on weights, by name

    def __call__(self, image: ArrayLike) -> Float[Array, ""]:
        return self.with_terms(image)[0]

    def with_terms(
        self, image: ArrayLike, key: PRNGKeyArray | None = None
    ) -> tuple[Float[Array, ""], dict[str, Array]]:
        """Return the loss, and the sum of the terms of each name before its factor."""
        values = {term.name: jnp.float32(0) for term in self.terms}
        whole = wrap(as_jax(image), self.rim)
        key = jax.random.key(0) if key is None else key
        pairs = zip(self.terms, self.features(whole), strict=True)
        for number, (term, features) in enumerate(pairs):
            own_key = [jax.random.fold_in(key, number)] if term.random else []
            if jnp.shape(value := term.loss(*own_key, features)) != ():
                raise InputError(
                    f"the term {term.name} gives shape {jnp.shape(value)}. Take its mean."
                )
            values[term.name] += jnp.float32(term.weight * value)
        weighted = (jnp.float32(self.factors.get(name, 1)) * values[name] for name in values)
        return sum(weighted, jnp.float32(0)), values

    def features(self, image: Float[Array, "h w c"]) -> list[Array]:
        """Find what each term reads, in as few passes through the backbone as will do."""
        ways = [
            (term.padding, term.pooling, stands_in(self.backbone, term.layer))
            for term in self.terms
        ]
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
    """Return the features at `layers`. For VGG-19's, another backbone gives some of the same sizes.

    They are float32 whatever the backbone's type, so that every sum over them is.
    """
    names = {layer: layer for layer in layers}
    sizes = {}
    if all(stands_in(backbone, layer) for layer in layers):
        strides = dict(backbone.strides) or {n: 1 << at for at, n in enumerate(backbone.stages)}
        for layer, stride in zip(layers, map(layer_stride, layers), strict=True):
            names[layer] = min(strides, key=lambda name: abs(math.log2(strides[name] / stride)))
            sizes[layer] = len(image) // stride, image.shape[1] // stride
        if not backbone.strides:  # A ResNet halves its input at once, and would paint a blur.
            image, sizes = resize(image, (2 * image.shape[0], 2 * image.shape[1])), {}
    found = backbone(image, names.values(), pooling=pooling, padding=padding)
    features = {layer: found[name].astype(jnp.float32) for layer, name in names.items()}
    return features | {layer: resize(features[layer], size) for layer, size in sizes.items()}


def stands_in(backbone: Backbone | None, layer: str) -> bool:
    """Tell whether a layer is one of VGG-19's, for which this backbone must offer another."""
    return backbone is not None and layer in VGG_LAYERS and layer not in backbone.layers


def layer_stride(layer: str) -> int:
    """Return the step, in pixels of the image, between neighbours in one of VGG-19's layers."""
    return NETWORKS["vgg19"].smallest_side(layer)


def as_pytree(function: T) -> T | Partial:
    """Wrap a plain function in a `Partial`, so that it can be an argument. Leave anything else."""
    leaves = jax.tree.leaves(function)
    plain = callable(function) and leaves and leaves[0] is function
    return Partial(function) if plain else function

"""A pretrained network and its weights, as one callable pytree."""

from collections.abc import Callable, Iterable, Mapping
from typing import cast

import jax.numpy as jnp
from flax import struct
from jax import Array
from jax.typing import ArrayLike, DTypeLike

from texjax.arrays import Tree, adopted
from texjax.errors import InputError, check_choice, check_counts, checked_mapping
from texjax.networks.inception import Inception
from texjax.networks.pretrained import Features, PretrainedNetwork
from texjax.networks.resnet import ResNet
from texjax.networks.vgg import VGG19

NETWORKS: dict[str, PretrainedNetwork] = {
    "vgg19": VGG19(),
    "resnet18": ResNet(depths=(2, 2, 2, 2)),
    "resnet50": ResNet(depths=(3, 4, 6, 3), bottleneck=True),
    "inception": Inception(),
}


class Backbone(struct.PyTreeNode):
    """Turns an image into features. Get one from `load_backbone` or `Backbone.from_function`.

    The weights in `params` are the leaves and `name` is static, so pass a backbone to a jitted
    function as an ordinary argument. `dtype` is static too: `backbone.replace(dtype=jnp.bfloat16)`
    has bfloat16 activations, while its weights and sums stay in float32.
    """

    name: str = struct.field(pytree_node=False)
    params: Tree = struct.field(repr=False)
    dtype: DTypeLike = struct.field(pytree_node=False, default=jnp.float32)
    apply: Callable[[Tree, Array], Features] | None = struct.field(pytree_node=False, default=None)
    strides: tuple[tuple[str, int], ...] = struct.field(pytree_node=False, default=())

    @classmethod
    def from_function(
        cls, apply: Callable[[Tree, Array], Features], params: Tree, strides: Mapping[str, int]
    ) -> "Backbone":
        """Make a backbone of any network, for `texture_loss`, the methods and the models.

        Args:
            apply: `apply(params, image)` gives a dict of features, each (height, width, channels),
                for one RGB image in 0..1. It pools and pads as it likes.
            params: A pytree of any shape.
            strides: For each name, the pixels of the image between neighbours in that layer. A
                method takes the nearest layer in stride for each of VGG-19's that it would use.
        """
        if not callable(apply) or not checked_mapping("strides", strides):
            raise InputError("give a function of (params, image), and each layer's stride by name.")
        check_counts(**{f"the stride of {name}": stride for name, stride in strides.items()})
        ordered = tuple(sorted(strides.items(), key=lambda item: item[1]))
        return cls("own", params, apply=apply, strides=ordered)

    @property
    def layers(self) -> tuple[str, ...]:
        """The name of every layer, in order."""
        return tuple(dict(self.strides)) or NETWORKS[self.name].all_layers

    @property
    def stages(self) -> tuple[str, ...]:
        """Up to five layers for texture statistics, from fine to coarse."""
        return tuple(dict(self.strides))[:5] or NETWORKS[self.name].stages

    def __call__(
        self,
        image: ArrayLike,
        layers: Iterable[str],
        *,
        pooling: str = "max",
        padding: str = "zeros",
    ) -> Features:
        """Return the raw features of `image` at each of `layers`, running no deeper than they need.

        `image` is (height, width, 3 or 1), in 0..1. Features are (height, width, channels), and
        a ResNet's "logits" are (1000,). The defaults give the published network. `pooling` may
        also be "average", and `padding` "reflect" or "wrap".
        """
        image = jnp.asarray(adopted(image))
        if image.ndim != 3 or image.shape[-1] not in (1, 3):
            raise InputError(
                f"a backbone takes one image of shape (height, width, 3 or 1), not {image.shape}. "
                "Drop any alpha channel, and use jax.vmap for a batch."
            )
        layers = (layers,) if isinstance(layers, str) else tuple(layers)
        if self.apply:
            found = self.apply(self.params, jnp.repeat(image, 3 // image.shape[-1], axis=-1))
            for layer in layers:
                check_choice("layer", layer, [name for name in self.layers if name in found])
            return {layer: found[layer] for layer in layers}
        network = NETWORKS[self.name].clone(
            layers=layers, pooling=pooling, padding=padding, dtype=self.dtype
        )
        return cast(Features, network.apply({"params": self.params}, image))

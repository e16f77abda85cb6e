"""A pretrained network and its weights, as one callable pytree."""

from collections.abc import Iterable
from typing import cast

import jax.numpy as jnp
from flax import struct
from jax import Array
from jax.typing import ArrayLike, DTypeLike

from texjax.arrays import adopted
from texjax.errors import InputError
from texjax.networks.pretrained import Features, PretrainedNetwork
from texjax.networks.resnet import ResNet
from texjax.networks.vgg import VGG19

NETWORKS: dict[str, PretrainedNetwork] = {
    "vgg19": VGG19(),
    "resnet18": ResNet(depths=(2, 2, 2, 2)),
    "resnet50": ResNet(depths=(3, 4, 6, 3), bottleneck=True),
}


class Backbone(struct.PyTreeNode):
    """Turns an image into features. Get one from `load_backbone`.

    The weights in `params` are the leaves and `name` is static, so pass a backbone to a jitted
    function as an ordinary argument. `dtype` is static too: `backbone.replace(dtype=jnp.bfloat16)`
    has bfloat16 activations, while its weights and sums stay in float32.
    """

    name: str = struct.field(pytree_node=False)
    params: dict[str, dict[str, Array]] = struct.field(repr=False)
    dtype: DTypeLike = struct.field(pytree_node=False, default=jnp.float32)

    @property
    def layers(self) -> tuple[str, ...]:
        """The name of every layer, in order."""
        return NETWORKS[self.name].all_layers

    @property
    def stages(self) -> tuple[str, ...]:
        """Five layers for texture statistics, from fine to coarse."""
        return NETWORKS[self.name].stages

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
        network = NETWORKS[self.name].clone(
            layers=layers, pooling=pooling, padding=padding, dtype=self.dtype
        )
        return cast(Features, network.apply({"params": self.params}, image))

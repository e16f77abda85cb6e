"""The first three convolutions of Inception v3 (Szegedy et al., 2016), which SIFID is read from."""

from functools import partial

import flax.linen as nn
import jax
from jaxtyping import Array, Float

from texjax.networks.pretrained import PretrainedNetwork, Walk, each_image

# Each one's kernel, stride and padding. Batch norm is folded in.
_LAYERS = {
    "conv1a": ((3, 3, 3, 32), 2, "VALID"),
    "conv2a": ((3, 3, 32, 32), 1, "VALID"),
    "conv2b": ((3, 3, 32, 64), 1, "SAME"),
}


class Inception(PretrainedNetwork):
    """It pads as published, whatever is asked, and has no pooling so early."""

    title = "inception"
    all_layers = stages = tuple(_LAYERS)

    @property
    def kernel_shapes(self) -> dict[str, tuple[int, ...]]:
        return {name: shape for name, (shape, *_) in _LAYERS.items()}

    @nn.nowrap
    def smallest_side(self, layer: str) -> int:
        return 7

    def walk(self, x: Float[Array, "*batch h w 3"], wanted: tuple[str, ...]) -> Walk:
        for name, (_, stride, padding) in _LAYERS.items():
            layer = partial(_convolved, self.weights(name), stride, padding)
            yield name, (x := each_image(layer, x))


def _convolved(weights: dict[str, Array], stride: int, padding: str, x: Array) -> Array:
    kernel, axes = weights["kernel"].astype(x.dtype), ("NHWC", "HWIO", "NHWC")
    (sums,) = jax.lax.conv_general_dilated(
        x[None], kernel, (stride, stride), padding, dimension_numbers=axes, precision="highest"
    )
    return nn.relu(sums + weights["bias"][None, None].astype(x.dtype))

"""What the pretrained classifiers have in common."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from functools import partial

import flax.linen as nn
import jax
import jax.numpy as jnp
from jax.typing import ArrayLike, DTypeLike
from jaxtyping import Array, Float

from texjax.arrays import adopted
from texjax.errors import InputError, check_choice
from texjax.networks.layers import check_settings
from texjax.ops.convolution import convolve
from texjax.ops.padding import PADDINGS
from texjax.ops.pyramid import POOLINGS

Features = dict[str, Float[Array, "..."]]
Walk = Iterator[tuple[str, Float[Array, "..."]]]

_IMAGENET = {"mean": (0.485, 0.456, 0.406), "deviation": (0.229, 0.224, 0.225)}


class PretrainedNetwork(nn.Module, ABC):
    """A network that is read at named layers, and runs no deeper than they need.

    Its parameters are `{"input": {"mean", "deviation"}, name: {"kernel", "bias"}, ...}`.
    The mean is not folded into the first bias, because that would change what zero padding
    stands for, and with it the features along the border.
    """

    layers: Sequence[str] | None = None
    pooling: str = "max"
    padding: str = "zeros"
    dtype: DTypeLike = jnp.float32

    def __post_init__(self) -> None:
        layers = self.all_layers if self.layers is None else self.layers
        self.layers = (layers,) if isinstance(layers, str) else tuple(layers)
        for layer in self.layers:
            check_choice(f"{self.title} layer", layer, self.all_layers)
        check_choice("pooling", self.pooling, POOLINGS)
        check_choice("padding", self.padding, PADDINGS)
        check_settings(self.dtype)
        super().__post_init__()

    @property
    @abstractmethod
    def title(self) -> str:
        """Give its name in messages, and for `load_backbone`."""

    @property
    @abstractmethod
    def all_layers(self) -> tuple[str, ...]:
        """List the name of every layer, in the order of `walk`."""

    @property
    @abstractmethod
    def stages(self) -> tuple[str, ...]:
        """List five layers for texture statistics, from fine to coarse."""

    @property
    @abstractmethod
    def kernel_shapes(self) -> dict[str, tuple[int, ...]]:
        """Give the shape of every kernel, with its output channels last."""

    @nn.nowrap
    def smallest_side(self, layer: str) -> int:
        """Give the fewest pixels across an image that leave one at `layer`."""
        return 1

    @abstractmethod
    def walk(self, x: Float[Array, "*batch h w 3"], wanted: tuple[str, ...]) -> Walk:
        """Yield names and features in order, `wanted` among them, each only when asked for."""

    @nn.compact
    def __call__(self, images: ArrayLike) -> Features:
        """Compute the features at `layers`, for (batch, height, width, 3 or 1) images in 0..1.

        As with `nn.Conv`, there may be several batch axes, or none.
        """
        layers, rgb = tuple(self.layers or ()), _as_rgb(images)
        height, width = rgb.shape[-3:-1]
        for layer in sorted(layers, key=self.all_layers.index, reverse=True):
            if min(height, width) < (side := self.smallest_side(layer)):
                raise InputError(
                    f"a {width}x{height} image is too small for {self.title}'s {layer}, which "
                    f"needs {side} pixels a side. Use a larger image or an earlier layer."
                )
        colours, leading = self.weights("input"), range(rgb.ndim - 1)
        mean, deviation = (jnp.expand_dims(colours[part], leading) for part in _IMAGENET)
        walk = self.walk(((rgb - mean) / deviation).astype(self.dtype), layers)
        found: Features = {}
        while not found.keys() >= set(layers):
            name, features = next(walk)
            found[name] = features
        return {name: found[name] for name in layers}

    def weights(self, name: str) -> dict[str, Array]:
        """Get one entry of the parameters, which starts by He's rule or as ImageNet's colours."""

        def fresh() -> dict[str, Array]:
            if name == "input":
                return {part: jnp.array(rgb, jnp.float32) for part, rgb in _IMAGENET.items()}
            shape = self.kernel_shapes[name]
            kernel = nn.initializers.he_normal()(self.make_rng("params"), shape, jnp.float32)
            return {"kernel": kernel, "bias": jnp.zeros(shape[-1], jnp.float32)}

        return self.variable("params", name, fresh).value

    def convolve(
        self,
        name: str,
        x: Float[Array, "*batch h w c"],
        stride: int = 1,
        *,
        relu: bool = False,
        pooled: bool = False,
    ) -> Float[Array, "*batch H W d"]:
        """Apply the kernel and bias called `name`."""
        weights, pooling = self.weights(name), self.pooling if pooled else None
        layer: Callable[[Array], Array] = partial(
            convolve,
            kernel=weights["kernel"],
            bias=weights["bias"],
            padding=self.padding,
            stride=stride,
            relu=relu,
            pooling=pooling,
        )
        return each_image(layer, x)


def each_image(function: Callable[[Array], Array], images: Array) -> Array:
    """Map a function of one (h, w, c) image over any axes before those."""
    for _ in range(images.ndim - 3):
        function = jax.vmap(function)
    return function(images)


def _as_rgb(images: ArrayLike) -> Float[Array, "*batch h w 3"]:
    images = jnp.asarray(adopted(images))
    if images.ndim < 3 or images.shape[-1] not in (1, 3):
        raise InputError(
            f"images must have shape (batch, height, width, 3 or 1), not {images.shape}. "
            "Put the channels last, and drop any alpha channel."
        )
    if not jnp.issubdtype(images.dtype, jnp.floating):
        raise InputError(
            f"a backbone takes floats in 0..1, not {images.dtype}. Divide an 8-bit image by 255."
        )
    images = images.astype(jnp.float32)
    return images if images.shape[-1] == 3 else jnp.concatenate([images] * 3, axis=-1)

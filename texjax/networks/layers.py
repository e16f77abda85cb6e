"""The layers, checks and records that the generators and their discriminators share."""

from collections.abc import Callable, Hashable, Sequence
from functools import partial
from typing import NamedTuple, cast

import flax.linen as nn
import jax
import jax.numpy as jnp
from jax.typing import ArrayLike, DTypeLike
from jaxtyping import Array, Float

from texjax.arrays import adopted
from texjax.errors import InputError, check_counts
from texjax.ops.blocks import space_to_depth
from texjax.ops.filters import correlate, correlate_enlarged, correlate_strided, trim
from texjax.ops.pyramid import pool

Initializer = Callable[..., Array]

NORMAL = nn.initializers.normal(0.02)  # how the published GANs start their kernels
LECUN = nn.initializers.lecun_normal()  # Flax's default
HE = nn.initializers.variance_scaling(2.0, "fan_in", "normal")
FAINT = nn.initializers.variance_scaling(0.03, "fan_in", "normal")  # for a last layer with no norm

_MOST_WEIGHTS = 200_000  # of a strided kernel that runs as a matrix product

leaky = partial(nn.leaky_relu, negative_slope=0.2)


class DiscriminatorOutput(NamedTuple):
    """Maps of scores, higher for what looks real, and the features behind them."""

    scores: list[Array]
    features: list[Array]


class EnlargingConv(nn.Module):
    """Nearest upsampling and a convolution of odd size, with zeros around it if `padded`."""

    features: int
    size: int
    padded: bool
    kernel_init: Initializer

    @nn.compact
    def __call__(self, x: Float[Array, "b h w c"]) -> Float[Array, "b H W d"]:
        shape = self.size, self.size, x.shape[-1], self.features
        kernel = jnp.asarray(self.param("kernel", self.kernel_init, shape, jnp.float32), x.dtype)
        bias = self.param("bias", nn.initializers.zeros, (1, 1, 1, self.features), jnp.float32)
        border = -(-(self.size // 2) // 2) * self.padded
        x = correlate_enlarged(bordered(x, border, "constant"), kernel)
        return trim(x, (2 * border - self.size // 2) * self.padded) + bias.astype(x.dtype)


class AddNoise(nn.Module):
    """Adds noise to each channel, by learned factors (Karras et al., 2019).

    `pixel_noise` has a value for each pixel of the result, and `stride` of those lie side by side
    for each of the layer's. Each place gets a value for each of its quarters, since with one
    the next layer would have to dither to make a fine grain. With None, the layer does nothing.
    """

    stride: int

    @nn.compact
    def __call__(self, x: Float[Array, "b h w c"], pixel_noise: Array | None) -> Array:
        if pixel_noise is None:
            return x
        side = max(self.stride // 2, 1)
        quarters = side * pool(pixel_noise, "average", size=side, stride=side)
        noise = middle(space_to_depth(quarters, self.stride // side), x)
        shape = noise.shape[-1], x.shape[-1]
        factors = self.param("factors", nn.initializers.normal(0.15), shape, jnp.float32)
        return x + (noise @ factors).astype(x.dtype)


def convolution(kernel_init: Initializer, dtype: DTypeLike) -> Callable[..., nn.Conv]:
    """Return `nn.Conv` with these settings. On a CPU, a small kernel runs as a matrix product."""
    return partial(nn.Conv, kernel_init=kernel_init, dtype=dtype, conv_general_dilated=_convolve)


def batch_norm(
    x: Array, train: bool, dtype: DTypeLike, axis_name: Hashable, *, affine: bool = True
) -> Array:
    """Normalise over the whole batch, on however many devices. Call it in a compact module."""
    norm = nn.BatchNorm(
        not train,
        momentum=0.9,
        dtype=dtype,
        use_bias=affine,
        use_scale=affine,
        axis_name=cast(str | None, axis_name),
    )
    return norm(x)


def enlarged(x: Float[Array, "b h w c"]) -> Float[Array, "b 2*h 2*w c"]:
    """Upsample by repeating each pixel 2x2."""
    return jnp.repeat(jnp.repeat(x, 2, axis=1), 2, axis=2)


def bordered(x: Float[Array, "b h w c"], border: int, mode: str) -> Float[Array, "b H W c"]:
    """Add a border that is filled as by `jnp.pad`."""
    return jnp.pad(x, ((0, 0), (border, border), (border, border), (0, 0)), mode)


def middle(x: Float[Array, "b h w c"], like: Float[Array, "b H W d"]) -> Float[Array, "b H W c"]:
    """Trim `x` by as much as unpadded layers have trimmed `like`."""
    return trim(x, (x.shape[1] - like.shape[1]) // 2)


def check_settings(dtype: object, **counts: object) -> None:
    """Check a network's floating type, and its numbers of channels."""
    check_counts(**counts)
    try:
        floating = jnp.issubdtype(dtype, jnp.floating)  # type: ignore[arg-type]
    except TypeError:
        floating = False
    if not floating:
        raise InputError(f"dtype must be jnp.float32 or jnp.bfloat16, not {dtype!r}.")


def as_batch(given: ArrayLike, name: str, places: tuple[int, ...] | None = None) -> Array:
    """Check a batch of floats, channels last. `places` is the rest of its shape, if known."""
    batch = jnp.asarray(adopted(given))
    if batch.ndim != 4 or 0 in batch.shape or places not in (None, batch.shape[:3]):
        sides = "batch, height, width" if places is None else ", ".join(map(str, places))
        raise InputError(f"{name} must have shape ({sides}, channels), not {batch.shape}.")
    if not jnp.issubdtype(batch.dtype, jnp.floating):
        raise InputError(f"{name} must hold floats, not {batch.dtype}. An image is in −1..1.")
    return batch


def as_noise(given: ArrayLike | None, batch: Array, stride: int) -> Array | None:
    """Check any `pixel_noise`, for a network that makes `stride` pixels of each place."""
    places = len(batch), stride * batch.shape[1], stride * batch.shape[2]
    return None if given is None else as_batch(given, "pixel_noise", places)[..., :1]


def as_images(given: ArrayLike, smallest: int = 1) -> Array:
    """Check a batch of pictures of at least this side."""
    images = as_batch(given, "images")
    if images.shape[1] <= 4 < images.shape[3]:
        raise InputError(
            f"images of shape {images.shape} have their channels first. Put them last."
        )
    if min(images.shape[1:3]) < smallest:
        raise InputError(f"images need {smallest} pixels a side, and have shape {images.shape}.")
    return images


def _convolve(
    images: Array,
    kernel: Array,
    strides: Sequence[int],
    padding: str | Sequence[tuple[int, int]],
    *,
    dimension_numbers: jax.lax.ConvDimensionNumbers,
    **_: object,
) -> Array:
    if strides[0] == 1 and kernel.shape[-1] == 1 and not isinstance(padding, str):
        return correlate(jnp.pad(images, ((0, 0), *padding, (0, 0))), kernel)
    if strides[0] == 1 or kernel.size > _MOST_WEIGHTS:
        return jax.lax.conv_general_dilated(
            images, kernel, strides, padding, dimension_numbers=dimension_numbers
        )
    odd = (0, len(kernel) % 2)  # a row and a column of zeros make a kernel even
    borders = [(0, 0)] * 2 if isinstance(padding, str) else padding
    images = jnp.pad(images, [(0, 0), *((start, end + odd[1]) for start, end in borders), (0, 0)])
    return correlate_strided(images, jnp.pad(kernel, (odd, odd, (0, 0), (0, 0))))

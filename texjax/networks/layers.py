"""The layers, checks and records that the generators and their discriminators share."""

from collections.abc import Hashable
from functools import partial
from typing import NamedTuple, cast

import flax.linen as nn
import jax.numpy as jnp
from jax.typing import ArrayLike, DTypeLike
from jaxtyping import Array, Float

from texjax.errors import InputError
from texjax.inputs.numbers import check_counts

NORMAL = nn.initializers.normal(0.02)  # how the published GANs start their kernels

leaky = partial(nn.leaky_relu, negative_slope=0.2)


class DiscriminatorOutput(NamedTuple):
    """Maps of scores, higher for what looks real, and the features behind them."""

    scores: list[Array]
    features: list[Array]


def batch_norm(
    x: Array, train: bool, dtype: DTypeLike, axis_name: Hashable, *, affine: bool = True
) -> Array:
    """Over the whole batch, on however many devices. Call it inside a compact module."""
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
    """Nearest upsampling."""
    return jnp.repeat(jnp.repeat(x, 2, axis=1), 2, axis=2)


def check_settings(dtype: object, **counts: object) -> None:
    """Those of a network: its floating type, and its numbers of channels."""
    check_counts(**counts)
    try:
        floating = jnp.issubdtype(dtype, jnp.floating)  # type: ignore[arg-type]
    except TypeError:
        floating = False
    if not floating:
        raise InputError(f"dtype must be jnp.float32 or jnp.bfloat16, not {dtype!r}.")


def as_batch(given: ArrayLike, name: str, places: tuple[int, ...] | None = None) -> Array:
    """A batch of floats with its channels last. `places` is the rest of its shape, if known."""
    batch = jnp.asarray(given)
    if batch.ndim != 4 or 0 in batch.shape or places not in (None, batch.shape[:3]):
        sides = "batch, height, width" if places is None else ", ".join(map(str, places))
        raise InputError(f"{name} must have shape ({sides}, channels), not {batch.shape}.")
    if not jnp.issubdtype(batch.dtype, jnp.floating):
        raise InputError(f"{name} must hold floats, not {batch.dtype}. An image is in −1..1.")
    return batch


def as_images(given: ArrayLike, smallest: int = 1) -> Array:
    """As `as_batch`, for pictures of at least this side."""
    images = as_batch(given, "images")
    if images.shape[1] <= 4 < images.shape[3]:
        raise InputError(
            f"images of shape {images.shape} have their channels first. Put them last."
        )
    if min(images.shape[1:3]) < smallest:
        raise InputError(f"images need {smallest} pixels a side, and have shape {images.shape}.")
    return images

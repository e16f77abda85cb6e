"""What every statistic asks of its arguments."""

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from texjax.errors import InputError
from texjax.ops.precision import at_least_float32


def as_map(
    array: ArrayLike,
    name: str,
    *,
    side: int = 1,
    remedy: str = "a larger image or an earlier layer",
) -> Float[Array, "h w c"]:
    """`array` as floats, if it is one image or feature map of at least `side` pixels each way."""
    array = jnp.asarray(array)
    if array.ndim != 3 or not array.size:
        raise InputError(
            f"{name} must be (height, width, channels), not {array.shape}. "
            "Use jax.vmap for a batch."
        )
    if min(array.shape[:2]) < side:
        raise InputError(
            f"{name} has shape {array.shape}, and needs {side} pixels a side. Use {remedy}."
        )
    return at_least_float32(array)


def as_image(array: ArrayLike, name: str, *, side: int = 1) -> Float[Array, "h w c"]:
    """The same, for a statistic that depends on the range being 0..1."""
    if jnp.issubdtype(dtype := jnp.asarray(array).dtype, jnp.integer):
        raise InputError(f"{name} must hold floats in 0..1, not {dtype}. Divide 8 bits by 255.")
    return as_map(array, name, side=side, remedy="a larger image")


def check_channels(first: Array, second: Array) -> None:
    if first.shape[-1] != second.shape[-1]:
        raise InputError(
            f"arrays of shapes {first.shape} and {second.shape} differ in their channels. "
            "Take both from the same layer, or the same kind of image."
        )


def relative_to(error: Float[Array, ""], energy: Float[Array, ""]) -> Float[Array, ""]:
    """`error` as a share of the target's energy, or as it is if the target has none."""
    return error / jnp.where(energy > 1e-18, energy, 1)

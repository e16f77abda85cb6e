"""What every statistic asks of its arguments."""

from typing import cast

import jax.numpy as jnp
from jaxtyping import Array, Float

from texjax.arrays import adopted
from texjax.errors import InputError


def as_jax(array: object) -> Array:
    """Convert any array or PyTorch tensor, and narrow float64, which JAX's 64-bit mode keeps."""
    given = cast(Array, adopted(array)) if hasattr(array, "dtype") else jnp.asarray(array)
    return jnp.asarray(given, jnp.float32 if given.dtype == jnp.float64 else None)


def as_map(
    array: object,
    name: str,
    *,
    side: int = 1,
    remedy: str = "a larger image or an earlier layer",
) -> Float[Array, "h w c"]:
    """Return `array` in float32, if it is one image or feature map of at least `side` pixels."""
    array = as_jax(array)
    if array.ndim != 3 or not array.size:
        raise InputError(
            f"{name} must be (height, width, channels), not {array.shape}. "
            "Use jax.vmap for a batch."
        )
    if min(array.shape[:2]) < side:
        raise InputError(
            f"{name} has shape {array.shape}, and needs {side} pixels a side. Use {remedy}."
        )
    return array.astype(jnp.float32)


def as_image(array: object, name: str, *, side: int = 1) -> Float[Array, "h w c"]:
    """Do as `as_map` does, for a statistic that depends on the range being 0..1."""
    if jnp.issubdtype(dtype := as_jax(array).dtype, jnp.integer):
        raise InputError(f"{name} must hold floats in 0..1, not {dtype}. Divide 8 bits by 255.")
    return as_map(array, name, side=side, remedy="a larger image")


def check_channels(first: Array, second: Array) -> None:
    if first.shape[-1] != second.shape[-1]:
        raise InputError(
            f"arrays of shapes {first.shape} and {second.shape} differ in their channels. "
            "Take both from the same layer, or the same kind of image."
        )


def relative_to(error: Float[Array, ""], energy: Float[Array, ""]) -> Float[Array, ""]:
    """Divide `error` by the target's energy, unless the target has none."""
    return error / jnp.where(energy > 1e-18, energy, 1)

"""The small losses that compare features in place: content, diversity and smoothness."""

import math

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from texjax.errors import InputError
from texjax.losses.checks import as_jax, as_map, relative_to


def content_loss(
    features: ArrayLike, target: ArrayLike, *, relative: bool = True
) -> Float[Array, ""]:
    """Return ‖f − f̃‖² / ‖f̃‖² for maps of one size, or with `relative=False`, Gatys's ½‖f − f̃‖².

    >>> content_loss(jnp.ones((2, 2, 1)), 2 * jnp.ones((2, 2, 1))).item()
    0.25
    """
    features, target = as_map(features, "features"), as_map(target, "the target")
    if features.shape != target.shape:
        raise InputError(
            f"features of shape {features.shape} can't be compared in place with a target of "
            f"shape {target.shape}. Resize or crop one of the images."
        )
    error = jnp.sum((features - target) ** 2)
    return relative_to(error, jnp.sum(target**2)) if relative else error / 2


def diversity_loss(
    features: ArrayLike, target: ArrayLike, *, relative: bool = True
) -> Float[Array, ""]:
    """Negate the content loss, so that it falls as the features move away from the target's.

    Sendik and Cohen-Or (2017) use it against copies. It has no least value, so use it beside a
    loss that holds the features' size, such as the Gram loss.
    """
    return -content_loss(features, target, relative=relative)


def smoothness_loss(features: ArrayLike, *, sigma: ArrayLike = 1.0) -> Float[Array, ""]:
    """Return half the soft minimum of the squared steps to a value's four neighbours, on average.

    −mean(log mean₄ exp(−σ·(f − neighbour)²)) / 2σ, with neighbours that wrap around. An edge
    costs little, since one neighbour lies along it, and a checkerboard much. Sendik and Cohen-Or
    (2017) give the sum, with the sign in its weight.

    >>> smoothness_loss(jnp.array([[[0.0], [2.0]], [[2.0], [0.0]]])).item()
    2.0
    """
    features = as_map(features, "features")
    if isinstance(sigma, int | float) and not 0 < sigma < math.inf:
        raise InputError(f"sigma must be a number above 0, not {sigma}.")
    sharpness = as_jax(sigma)
    steps = [
        (features - jnp.roll(features, move, axis)) ** 2 for axis in (0, 1) for move in (-1, 1)
    ]
    # This is logsumexp, in a form that keeps its precision when σ is as small as the paper's.
    least = jax.lax.stop_gradient(jnp.minimum(jnp.minimum(*steps[:2]), jnp.minimum(*steps[2:])))
    excess = sum(jnp.expm1(sharpness * (least - step)) for step in steps) / 4
    return jnp.mean(least - jnp.log1p(excess) / sharpness) / 2

"""The Gram matrix of Gatys et al. (2015), and the loss between two of them."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from texjax.errors import InputError
from texjax.losses.checks import as_map, relative_to
from texjax.ops.platforms import Platform, tuned
from texjax.ops.precision import at_least_float32
from texjax.ops.strips import divides, to_strips


def gram_matrix(features: ArrayLike) -> Float[Array, "c c"]:
    """How strongly each pair of channels of (h, w, c) features fires together, wherever that is.

    G = FᵀF / (h·w). Dividing by the area lets images of different sizes be compared.

    >>> gram_matrix(jnp.ones((4, 4, 2))).tolist()
    [[1.0, 1.0], [1.0, 1.0]]
    """
    return _mean_products(as_map(features, "features"))


def gram_loss(features: ArrayLike, target: ArrayLike, *, relative: bool = True) -> Float[Array, ""]:
    """‖G − G̃‖² / ‖G̃‖², where `target` is a feature map of any size or its Gram matrix G̃.

    Scaling both sides alike leaves this unchanged, so one set of weights suits every layer and
    every backbone. With `relative=False` it is the published mean((G − G̃)²) / 4.

    >>> gram_loss(jnp.zeros((4, 4, 2)), jnp.ones((9, 9, 2))).item()
    1.0
    """
    found, target = gram_matrix(features), jnp.asarray(target)
    wanted = at_least_float32(target) if target.ndim == 2 else gram_matrix(target)
    if wanted.shape != found.shape:
        raise InputError(
            f"a target of shape {target.shape} doesn't go with features of {len(found)} channels. "
            "Take both from the same layer."
        )
    error = jnp.mean((found - wanted) ** 2)
    return relative_to(error, jnp.mean(wanted**2)) if relative else error / 4


@jax.jit
def _mean_products(features: Float[Array, "h w c"]) -> Float[Array, "c c"]:
    def products(platform: Platform, features: Array) -> Array:
        # In the layout that the backbone left them in, which spares an accelerator a copy.
        strips = platform.dense and divides(features)
        return _products(to_strips(features) if strips else features.reshape(-1, channels))

    height, width, channels = features.shape
    return tuned(products, features) / (height * width)


@jax.custom_jvp
def _products(rows: Float[Array, "*places c"]) -> Float[Array, "c c"]:
    """FᵀF. Its derivative is a matrix plus its transpose, which halves the gradient's work."""
    return _over_places(rows, rows)


@_products.defjvp
def _products_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    half = _over_places(tangents[0], primals[0])
    return _products(*primals), half + half.T


def _over_places(a: Float[Array, "*places c"], b: Float[Array, "*places c"]) -> Float[Array, "c c"]:
    return a.T @ b if a.ndim == 2 else jnp.einsum("nhwa,nhwb->ab", a, b)

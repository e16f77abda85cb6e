"""Standardised colours, in which a GAN learns a faint texture as quickly as a bold one."""

import jax.numpy as jnp
from jaxtyping import Array, Float

from texjax.training.state import Constants


def colour_range(exemplar: Float[Array, "h w c"]) -> Constants:
    """The mean colour, and as the unit twice the standard deviation."""
    mean = jnp.mean(exemplar, axis=(0, 1), keepdims=True)
    return Constants(mean=mean, deviation=2 * jnp.sqrt(jnp.mean((exemplar - mean) ** 2)) + 1e-3)


def standardise(constants: Constants, images: Float[Array, "*batch h w c"]) -> Array:
    return (images - jnp.broadcast_to(constants["mean"], images.shape)) / constants["deviation"]


def destandardise(constants: Constants, values: Float[Array, "*batch h w c"]) -> Array:
    return values * constants["deviation"] + jnp.broadcast_to(constants["mean"], values.shape)


def principal_colours(exemplar: Float[Array, "h w c"]) -> Constants:
    """The mean colour, and as rows the principal axes, each as long as its deviation.

    The longest is first.
    """
    mean = jnp.mean(exemplar, axis=(0, 1), keepdims=True)
    centred = (exemplar - mean).reshape(-1, exemplar.shape[-1])
    variances, axes = jnp.linalg.eigh(centred.T @ centred / len(centred))
    return Constants(mean=mean, axes=(axes * jnp.sqrt(jnp.maximum(variances, 0))[None]).T[::-1])


def from_principal_colours(constants: Constants, values: Float[Array, "*batch h w c"]) -> Array:
    return values @ constants["axes"] + jnp.broadcast_to(constants["mean"], values.shape)

"""The sliced Wasserstein distance between two pictures' colours, by histograms.

On a CPU, sorting the pixels would take a tenth of a Gram step.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

_DIRECTIONS = 6
_BINS = 1024


def colour_quantiles(exemplar: Float[Array, "h w c"]) -> Float[Array, "directions bins"]:
    values = jnp.sort(_projections(exemplar))
    return values[:, ((np.arange(_BINS) + 0.5) * values.shape[1] / _BINS).astype(np.int32)]


def colour_loss(
    image: Float[Array, "h w c"], quantiles: Float[Array, "directions bins"]
) -> Float[Array, ""]:
    """The mean squared distance from each value to the exemplar's of the same rank."""
    values = _projections(image)
    return jnp.mean((values - jax.vmap(_matched)(jax.lax.stop_gradient(values), quantiles)) ** 2)


def _projections(image: Float[Array, "h w c"]) -> Float[Array, "directions n"]:
    """L-BFGS needs the same directions at every step."""
    axes = jax.random.normal(jax.random.key(0), (_DIRECTIONS, image.shape[-1]))
    axes /= jnp.linalg.norm(axes, axis=1, keepdims=True)
    return axes @ image.reshape(-1, image.shape[-1]).T


def _matched(values: Float[Array, " n"], quantiles: Float[Array, " bins"]) -> Float[Array, " n"]:
    """Histogram matching, as if each bin's values were spread evenly over it."""
    places = (values - values.min()) * (_BINS / (jnp.ptp(values) + 1e-9))
    bins = jnp.minimum(places.astype(jnp.int32), _BINS - 1)
    counts = jnp.bincount(bins, length=_BINS)
    ranks = jnp.cumsum(counts)[bins] - counts[bins] * (bins + 1 - places)
    return quantiles[jnp.minimum((ranks * (_BINS / len(values))).astype(jnp.int32), _BINS - 1)]

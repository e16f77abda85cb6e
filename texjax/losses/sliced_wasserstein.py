"""The sliced Wasserstein distance between distributions of features (Heitz et al., 2021).

It has two forms. `sliced_wasserstein_loss` sorts, and is exact. `colour_loss` is for a picture's
own pixels and uses histograms, since on a CPU sorting them would take a tenth of a Gram step.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from texjax.errors import check_counts
from texjax.losses.checks import as_map, check_channels, relative_to
from texjax.ops.sharding import per_device

_DIRECTIONS = 6
_BINS = 1024


def sliced_wasserstein_loss(
    key: PRNGKeyArray,
    features: ArrayLike,
    target: ArrayLike,
    *,
    directions: int = 64,
    relative: bool = True,
) -> Float[Array, ""]:
    """Return the mean squared difference of the sorted features, along random directions.

    The maps may differ in size. It is divided by the target's mean square unless `relative` is
    false. Give it a new key at every step, as `Adam(stochastic=True)` does.

    >>> ramp = jnp.arange(4.0).reshape(2, 2, 1)
    >>> sliced_wasserstein_loss(jax.random.key(0), ramp, ramp[::-1]).item()
    0.0
    """
    features, target = as_map(features, "features"), as_map(target, "the target")
    check_channels(features, target)
    check_counts(directions=directions)
    found, wanted = (_sort(_project(key, x, directions)) for x in (features, target))
    count = max(found.shape[1], wanted.shape[1])
    error = jnp.mean((_quantiles(found, count) - _quantiles(wanted, count)) ** 2)
    return relative_to(error, jnp.mean(target**2)) if relative else error


def _project(key: PRNGKeyArray, image: Float[Array, "h w c"], count: int) -> Float[Array, "d n"]:
    axes = jax.random.normal(key, (count, image.shape[-1]), jnp.float32)
    axes /= jnp.linalg.norm(axes, axis=1, keepdims=True)
    return axes @ image.reshape(-1, image.shape[-1]).T


def _quantiles(ordered: Float[Array, "d n"], count: int) -> Float[Array, "d {count}"]:
    return ordered[:, ((np.arange(count) + 0.5) * ordered.shape[1] / count).astype(np.int32)]


@jax.custom_jvp
def _sort(rows: Float[Array, "d n"]) -> Float[Array, "d n"]:
    """Sort as `jnp.sort` does, whose own derivative refuses a sharded batch, or gathers it."""
    return jnp.sort(rows)


@_sort.defjvp
def _sort_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    order = per_device(lambda rows: jnp.argsort(rows))(jax.lax.stop_gradient(primals[0]))
    rows, changes = (jnp.take_along_axis(x, order, axis=1) for x in (*primals, *tangents))
    return rows, changes


def colour_quantiles(exemplar: Float[Array, "h w c"]) -> Float[Array, "directions bins"]:
    """Measure the target of `colour_loss`. Its directions are fixed, as L-BFGS needs them to be."""
    return _quantiles(jnp.sort(_project(jax.random.key(0), exemplar, _DIRECTIONS)), _BINS)


def colour_loss(
    image: Float[Array, "h w c"], quantiles: Float[Array, "directions bins"]
) -> Float[Array, ""]:
    """Return the mean squared distance from each value to the exemplar's of the same rank."""
    values = _project(jax.random.key(0), image, _DIRECTIONS)
    return jnp.mean((values - jax.vmap(_matched)(jax.lax.stop_gradient(values), quantiles)) ** 2)


def _matched(values: Float[Array, " n"], quantiles: Float[Array, " bins"]) -> Float[Array, " n"]:
    """Match histograms, as if each bin's values were spread evenly over it."""
    places = (values - values.min()) * (_BINS / (jnp.ptp(values) + 1e-9))
    bins = jnp.minimum(places.astype(jnp.int32), _BINS - 1)
    counts = jnp.bincount(bins, length=_BINS)
    ranks = jnp.cumsum(counts)[bins] - counts[bins] * (bins + 1 - places)
    return quantiles[jnp.minimum((ranks * (_BINS / len(values))).astype(jnp.int32), _BINS - 1)]

"""The sliced Wasserstein distance between distributions of features (Heitz et al., 2021)."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from texjax.errors import check_counts
from texjax.losses.checks import as_map, check_channels, relative_to
from texjax.ops.sharding import per_device


def sliced_wasserstein_loss(
    key: PRNGKeyArray,
    features: ArrayLike,
    target: ArrayLike,
    *,
    directions: int = 64,
    relative: bool = True,
) -> Float[Array, ""]:
    """The mean squared difference of the sorted features, along random directions.

    The maps may differ in size. It is divided by the target's mean square unless `relative` is
    false. Give it a new key at every step, as `Adam(stochastic=True)` does.

    >>> ramp = jnp.arange(4.0).reshape(2, 2, 1)
    >>> sliced_wasserstein_loss(jax.random.key(0), ramp, ramp[::-1]).item()
    0.0
    """
    features, target = as_map(features, "features"), as_map(target, "the target")
    check_channels(features, target)
    check_counts(directions=directions)
    axes = jax.random.normal(key, (directions, features.shape[-1]))
    axes /= jnp.linalg.norm(axes, axis=1, keepdims=True)
    found, wanted = (_sort(axes @ x.reshape(-1, x.shape[-1]).T) for x in (features, target))

    def quantiles(values: Array) -> Array:
        count = max(found.shape[1], wanted.shape[1])
        return values[:, ((np.arange(count) + 0.5) * values.shape[1] / count).astype(np.int32)]

    error = jnp.mean((quantiles(found) - quantiles(wanted)) ** 2)
    return relative_to(error, jnp.mean(target**2)) if relative else error


@jax.custom_jvp
def _sort(rows: Float[Array, "d n"]) -> Float[Array, "d n"]:
    """`jnp.sort`, whose own derivative refuses a sharded batch, or gathers it."""
    return jnp.sort(rows)


@_sort.defjvp
def _sort_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    order = per_device(lambda rows: jnp.argsort(rows))(jax.lax.stop_gradient(primals[0]))
    rows, changes = (jnp.take_along_axis(x, order, axis=1) for x in (*primals, *tangents))
    return rows, changes

"""Distance transforms that trace."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from texjax.ops.grids import CROSS, shifted


def distance_to(mask: Bool[Array, "h w"], most: int) -> Float[Array, "h w"]:
    """Each pixel's Euclidean distance to the nearest true one, up to `most`.

    A square is a sum of odd numbers, so each turn lets distances grow by a pixel along one axis.

    >>> distance_to(jnp.arange(5)[None] == 1, 2).tolist()
    [[1.0, 0.0, 1.0, 2.0, 2.0]]
    """
    squares = jnp.where(mask, 0, np.float32(most**2))

    def spread(move: np.ndarray, squares: Array, odd: Array) -> tuple[Array, None]:
        nearer = jnp.minimum(shifted(squares, move), shifted(squares, -move))
        return jnp.minimum(squares, nearer + odd), None

    for move in CROSS[3:]:
        odd = np.arange(1, 2 * most, 2, dtype=np.float32)
        squares, _ = jax.lax.scan(partial(spread, move), squares, odd)
    return jnp.sqrt(squares)


def signed_distance(
    inside: Bool[Array, "h w"], known: Bool[Array, "h w"], most: int
) -> Float[Array, "h w"]:
    """The distance to the outline of `inside`, positive within it. Only `known` pixels count."""
    outward, inward = jax.vmap(distance_to, (0, None))(
        jnp.stack([inside, ~inside]) & known[None], most
    )
    return inward - outward

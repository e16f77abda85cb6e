"""Using sparingly the blocks that hold something that stands out.

Even use would bring back a stain that the exemplar has once in every such area of the result.
"""

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

_SALIENT = 1.7  # times the usual


def block_salience(colours: Float[Array, "n b b c"]) -> Float[Array, " n"]:
    """Each block's largest squared Mahalanobis distance, over that of a plainer block.

    So a stain stands out, and spots that most blocks have one of do not.
    """
    planes = colours.transpose(3, 1, 2, 0)
    planes = planes[:, 1:] + planes[:, :-1]
    planes = (planes[:, :, 1:] + planes[:, :, :-1]).reshape(len(planes), -1, len(colours))
    # Half of a block's own mean is put down to the light.
    spots = list(planes - jnp.mean(planes, axis=1, keepdims=True) / 2)
    ridge, distances = 0.003 * sum(jnp.mean(spot**2) for spot in spots) + 1e-6, 0 * spots[0]
    while spots:  # Gram–Schmidt
        spot = spots.pop()
        variance = jnp.mean(spot**2) + ridge
        spots = [other - spot * jnp.mean(spot * other) / variance for other in spots]
        distances += spot**2 / variance
    oddest = jnp.max(distances, axis=0)
    return oddest / (jnp.quantile(oddest, 0.3) + 1)


def salient_share(blocks: Int[Array, ""]) -> Float[Array, ""]:
    """Of a result's blocks, those that may be salient: all of a hundred, and about 8 of many."""
    return 7 / blocks + (100 / blocks) ** 3


def salience_penalties(
    salience: Float[Array, " n"], allowed: Bool[Array, ""]
) -> Float[Array, " n"]:
    return jnp.where(allowed, 0, 4 * jnp.clip(salience - _SALIENT, 0, 2))

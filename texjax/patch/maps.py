"""What kind of map each channel of a material's picture is, which decides how it is drawn."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from texjax.ops.staging import stage
from texjax.patch.source import Source

_FLAT_SHARE = 0.6  # of a mask's pixels, at least, equal their neighbours
_ROUNDING = 1.3 / 255  # steps up to this may be a smooth map's, stored in eight bits


class Channels(NamedTuple):
    least: Float[Array, " c"]
    most: Float[Array, " c"]
    flat: Bool[Array, " c"]  # a mask or labels, whose values must be kept


@stage
def describe_channels(source: Source) -> Channels:
    """Eight bits make a smooth map flat too, but then its steps are small beside its range.

    A smooth map in sixteen bits has far more levels, so there the steps of labels may be smaller.
    """
    pixels, usable = source
    pairs = jnp.stack([usable[:-1, :-1] & usable[1:, :-1], usable[:-1, :-1] & usable[:-1, 1:]])

    def describe(plane: Float[Array, "h w"]) -> Channels:
        steps = abs(jnp.stack([plane[1:, :-1], plane[:-1, 1:]]) - plane[None, :-1, :-1])
        changes = jnp.sum(pairs & (steps > 1e-6))
        step = jnp.sum(steps, where=pairs) / jnp.maximum(changes, 1)
        least, most = (
            jnp.min(plane, where=usable, initial=1),
            jnp.max(plane, where=usable, initial=0),
        )
        abrupt = (step > _ROUNDING) | (step >= (most - least) / jnp.where(step < 0.5 / 255, 40, 5))
        return Channels(least, most, abrupt & (changes < (1 - _FLAT_SHARE) * jnp.sum(pairs)))

    return jax.vmap(describe, -1)(pixels)

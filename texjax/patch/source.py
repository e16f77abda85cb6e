"""The exemplar as patch synthesis sees it: its pixels, and which of them may be copied."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from texjax.arrays import Pixels, colour_of, round_up
from texjax.ops.loops import in_one_program
from texjax.ops.pyramid import halve
from texjax.ops.staging import stage


class Source(NamedTuple):
    """An exemplar in the top-left corner of a larger frame.

    Frames come in a few sizes, so one compiled program serves many exemplars. Padding and
    transparency are the same thing to the search: pixels that are not usable.
    """

    pixels: Float[Array, "h w c"]
    usable: Bool[Array, "h w"]

    @property
    def colour(self) -> Float[Array, "h w _"]:
        """The channels that are matched. Any others are carried along."""
        return colour_of(self.pixels)


@stage
def shrink(source: Source) -> Source:
    """The same at half the size."""
    return Source(*map(framed, halve_source(source)))


def halve_source(source: Source) -> Source:
    whole = halve(source.usable[..., None].astype(jnp.float32))[..., 0] == 1
    return Source(halve(source.pixels), whole)


def as_variable(source: Source) -> Source:
    """Under `jit`, XLA would work out all that follows from a constant itself, for a minute."""
    if not in_one_program():
        return source
    return Source(*map(jax.lax.optimization_barrier, source))


def where_patches_fit(usable: Bool[Array, "h w"], size: int) -> Bool[Array, "H W"]:
    """The corners of the square patches that are all usable."""
    hidden = ~usable
    for window in (size, 1), (1, size):
        hidden = jax.lax.reduce_window(hidden, False, jax.lax.bitwise_or, window, (1, 1), "VALID")
    return ~hidden


def framed(array: Pixels) -> Array:
    padding = [(0, max(round_up(size, 512), 1024) - size) for size in array.shape[:2]]
    padding += [(0, 0)] * (array.ndim - 2)
    # NumPy has nothing to compile for a new shape.
    if isinstance(array, np.ndarray):
        return jax.device_put(np.pad(array, padding))
    return jnp.pad(array, padding)

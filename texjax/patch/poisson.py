"""Poisson blending (Pérez et al., 2003) on the grid of patches.

It gives each patch a bias, which fades out the steps in shade where pieces of an unevenly lit photo
meet.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from texjax.ops.grids import CROSS, around, grid, read, read_patches
from texjax.ops.nearest import squared_length
from texjax.ops.staging import stage
from texjax.patch.matches import Matches
from texjax.patch.source import Source
from texjax.patch.torus import Torus, neighbour, of_patches

_LARGEST_STEP = 0.4  # of the exemplar's deviation; a larger one is two different things meeting
FADE = 0.25  # at the quilt's scale
_ITERATIONS = 30


@stage
def solve_biases(
    source: Source,
    matches: Matches,
    deviation: Float[Array, ""],
    fade: Float[Array, ""],
    period: Int[Array, "2"] | None = None,
    regions: Float[Array, "h w g"] | None = None,
    *,
    stride: int,
) -> Float[Array, "n m c"]:
    """Damped Jacobi steps on Σ weight·(bias − its neighbour's − step)² + fade·bias².

    A bias dies away over about 1/√fade patches, so the rest stays an exact copy. A step
    between two `regions` of the result is meant to be there, and is left.
    """
    torus = of_patches(period, stride)
    right, down = (_steps(source, matches.offsets, move, stride, torus) for move in CROSS[3:])
    up, left = -neighbour(down, CROSS[1], torus), -neighbour(right, CROSS[2], torus)
    if torus is None:
        up, left = up.at[0].set(0), left.at[:, 0].set(0)
    steps = up, left, right, down
    largest = (_LARGEST_STEP * deviation) ** 2
    weights = [1 / (1 + (squared_length(step)[..., None] / largest) ** 2) for step in steps]
    if regions is not None:
        here = read(regions, stride * grid(*matches.biases.shape[:2]))
        gaps = (
            squared_length(neighbour(here, move, torus) - here)[..., None] for move in CROSS[1:]
        )
        weights = [weight * jnp.exp(-8 * gap) for weight, gap in zip(weights, gaps, strict=True)]
    pull = sum(weight * step for weight, step in zip(weights, steps, strict=True))

    def improve(_: Array, biases: Float[Array, "n m c"]) -> Float[Array, "n m c"]:
        theirs = (
            weight * neighbour(biases, move, torus)
            for weight, move in zip(weights, CROSS[1:], strict=True)
        )
        return (sum(theirs) + pull + biases / 2) / (sum(weights) + 1 / 2 + fade)

    return jax.lax.fori_loop(0, _ITERATIONS, improve, matches.biases)


def _steps(
    source: Source, offsets: Int[Array, "n m 2"], move: np.ndarray, stride: int, torus: Torus | None
) -> Float[Array, "n m c"]:
    """How much lighter each patch's neighbour is, on the square of pixels between their centres."""
    squares = around(jnp.asarray(stride // 2 * (move - 1)), stride * grid(*offsets.shape[:2]))
    corners = squares[None] + jnp.stack([neighbour(offsets, move, torus), offsets])
    theirs, ours = read_patches(source.colour, corners, stride)
    channels = ours.shape[-1]
    differences = (theirs - ours).reshape(*offsets.shape[:2], -1)
    mean = differences @ np.tile(np.eye(channels, dtype=np.float32), (stride**2, 1)) / stride**2
    # Grain differs across any seam. Only the share of the difference that is steady is shade.
    steady = squared_length(mean) / (jnp.sum(differences**2, axis=-1) / stride**2 + 1e-9)
    return steady[..., None] * mean

"""The screened Poisson equation on the grid of patches, which may be a torus."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from texjax.ops.grids import CROSS, grid
from texjax.patch.torus import Torus, neighbour

ONWARD = CROSS[3:]  # each patch has two links: to its neighbours on the right, and below
_ITERATIONS = 48


def shown(shape: tuple[int, ...], extent: Int[Array, "2"], stride: int) -> Bool[Array, "n m"]:
    """The patches of a grid of `shape` whose centres are within `extent` pixels."""
    return (stride * grid(*shape[:2]) <= extent[None, None]).all(-1)


def linked(patches: Bool[Array, "n m"], torus: Torus | None) -> Bool[Array, "2 n m"]:
    """The links that join two of these patches."""
    links = jnp.stack([patches & neighbour(patches, move, torus) for move in ONWARD])
    return links if torus else links.at[0, :, -1].set(False).at[1, -1].set(False)


def screened_poisson(
    steps: Float[Array, "2 n m"],
    weights: Float[Array, "2 n m"],
    values: Float[Array, "n m"],
    fidelities: Float[Array, "n m"],
    start: Float[Array, "n m"],
    torus: Torus | None,
) -> Float[Array, "n m"]:
    """Lower Σ weight·(u − its neighbour's − step)² + Σ fidelity·(u − value)², from `start`.

    These are Jacobi steps with the momentum of fourth-kind Chebyshev iteration. They reach about as
    many patches as there are steps, where plain ones would reach the square root, and each is one
    dense kernel. Without a torus, links that leave the grid must have no weight.
    """

    def all_four(onward: Array, sign: int) -> list[Array]:
        up, left = neighbour(onward[1], CROSS[1], torus), neighbour(onward[0], CROSS[2], torus)
        if torus is None:
            up, left = up.at[0].set(0), left.at[:, 0].set(0)
        return [sign * up, sign * left, *onward]

    diagonal = sum(all_four(weights, 1), fidelities + 1e-12)
    shares = [weight / diagonal for weight in all_four(weights, 1)]
    pull = sum(all_four(weights * steps, -1), fidelities * values) / diagonal

    def improve(state: tuple[Array, Array], i: Array) -> tuple[tuple[Array, Array], None]:
        u, before = state
        theirs = (s * neighbour(u, move, torus) for s, move in zip(shares, CROSS[1:], strict=True))
        change = (2 * i - 3) * (u - before) + (4 * i - 2) * (sum(theirs, pull) - u)
        return (u + change / (2 * i + 1), u), None

    numbers = jnp.arange(1, _ITERATIONS + 1, dtype=jnp.float32)
    return jax.lax.scan(improve, (start, start), numbers)[0][0]


def smoothed(
    values: Float[Array, "n m"], weights: Float[Array, "2 n m"], torus: Torus | None
) -> Float[Array, "n m"]:
    """A blur that spreads over about √weight patches."""
    return screened_poisson(0 * weights, weights, values, jnp.ones_like(values), values, torus)

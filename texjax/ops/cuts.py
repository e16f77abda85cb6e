"""A minimum cut of an image's pixels, in dense kernels."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float


def minimum_cut(
    lengths: Float[Array, "h w"], costs: Float[Array, "h w"], start: Float[Array, "h w"], steps: int
) -> Float[Array, "h w"]:
    """The u in 0..1 that lowers Σ length·|∇u| + cost·u. The cut is where it passes a half.

    These are the primal-dual steps of Chambolle and Pock (2011), which move a cut about a pixel in
    every five.
    """

    def forward(u: Array, axis: int) -> Array:
        return jnp.pad(jnp.diff(u, axis=axis), [(0, int(a == axis)) for a in (0, 1)])

    def backward(p: Array, axis: int) -> Array:
        return jnp.diff(jnp.pad(p, [(int(a == axis), 0) for a in (0, 1)]), axis=axis)

    def step(_: Array, state: tuple[Array, ...]) -> tuple[Array, ...]:
        u, ahead, down, across = state
        down, across = down + forward(ahead, 0) / 8, across + forward(ahead, 1) / 8
        shrink = jnp.minimum(1, lengths * jax.lax.rsqrt(down**2 + across**2 + 1e-12))
        down, across = shrink * down, shrink * across
        new = jnp.clip(u + backward(down, 0) + backward(across, 1) - costs, 0, 1)
        return new, 2 * new - u, down, across

    return jax.lax.fori_loop(0, steps, step, (start, start, 0 * costs, 0 * costs))[0]

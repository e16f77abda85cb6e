"""L-BFGS's inverse Hessian, in the compact form of Byrd, Nocedal and Schnabel (1994).

It equals the two-loop recursion of `optax.scale_by_lbfgs`. That launches several kernels for each
pair in the history, and this reads the whole history twice.
"""

from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

_product = partial(jnp.matmul, precision="highest")


class Curvature(NamedTuple):
    """The last m steps s, and the changes y in the gradient. Each takes the oldest one's slot."""

    point: Float[Array, "*shape"]
    gradient: Float[Array, "*shape"]
    added: Int[Array, ""]
    pairs: Float[Array, "m 2 n"]
    inverse: Float[
        Array, "m m"
    ]  # R⁻¹, where R holds each s's product with its own y and later ones
    squares: Float[Array, "m m"]  # YᵀY


def empty(point: Float[Array, "*shape"], size: int) -> Curvature:
    """Make room for `size` pairs."""
    shapes = (size, 2, point.size), (size, size), (size, size)
    parts = (jnp.zeros(shape, point.dtype) for shape in shapes)
    return Curvature(point, jnp.zeros_like(point), jnp.int32(0), *parts)


def update(
    old: Curvature, point: Array, gradient: Array, *, learn: Bool[Array, ""]
) -> tuple[Array, Float[Array, ""], Curvature]:
    """Return H·g, g·H·g and the history. With `learn`, that first gains the step to here.

    H·g = γg + S·R⁻ᵀ((D + γYᵀY)p − γYᵀg) − γYp, where p = R⁻¹Sᵀg, D is R's diagonal, and
    γ = s·y / y·y of that step.
    """
    size, pair = len(old.pairs), jnp.stack([point - old.point, gradient - old.gradient])
    slot, pair = old.added % size, pair.reshape(2, -1)
    pairs = old.pairs.at[slot].set(jnp.where(learn, pair, old.pairs[slot]))
    rows, new = pairs.reshape(2 * size, -1), learn & (jnp.arange(size) == slot)
    products = _product(rows, jnp.stack([pair[1], gradient.ravel()]).T).reshape(size, 2, 2)
    (s_y, s_g), (y_y, y_g) = products.transpose(1, 2, 0)
    curvature, square = jnp.sum(s_y, where=new), jnp.sum(y_y, where=new)

    # Without its oldest row and column, a triangle's inverse is that of the smaller triangle.
    kept = jnp.where(new[:, None] | new[None], 0, old.inverse)
    column = _ratio(jnp.where(new, 1, -_product(kept, s_y)), curvature)
    inverse = jnp.where(new[None], column[:, None], kept)
    squares = jnp.where(new[None], y_y[:, None], jnp.where(new[:, None], y_y[None], old.squares))
    diagonal = _ratio(jnp.ones_like(s_y), jnp.sum(inverse * jnp.eye(size, dtype=inverse.dtype), 1))
    gamma = jnp.where(square > 0, _ratio(curvature, square), 1)

    p = _product(inverse, s_g)
    q = _product(diagonal * p + gamma * (_product(squares, p) - y_g), inverse)
    # Written out, this sum over a few long rows joins the kernel that reads it.
    along = sum(q[n] * pairs[n, 0] - gamma * p[n] * pairs[n, 1] for n in range(size))
    history = Curvature(point, gradient, old.added + learn, pairs, inverse, squares)
    rise = gamma * jnp.vdot(gradient, gradient, precision="highest") + jnp.sum(
        q * s_g - gamma * p * y_g
    )
    return gamma * gradient + jnp.reshape(along, point.shape), rise, history


def _ratio(numerator: Array, denominator: Array) -> Array:
    """Divide, and give 0 for a pair that says nothing."""
    empty = denominator == 0
    return jnp.where(empty, 0, numerator / jnp.where(empty, 1, denominator))

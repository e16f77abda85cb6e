"""Normal maps, whose first channels are a vector's x, y and perhaps z, from −1..1 into 0..1."""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from texjax.arrays import Pixels
from texjax.ops.nearest import squared_length

_SLIGHT = 0.05  # about three degrees
_X_FIRST = np.array([3, 1, 2, 0])  # swaps DXT5nm's x out of alpha, and back


@jax.jit
def normalised(normals: Float[Array, "h w c"]) -> Float[Array, "h w c"]:
    vectors = (2 * normals[..., :3] - 1).at[..., 2].add(1e-6)
    unit = vectors * jax.lax.rsqrt(squared_length(vectors))[..., None]
    return normals.at[..., :3].set(unit / 2 + 0.5)


def points_down(normals: Pixels) -> Array:
    """Tell whether green is DirectX's y, which points down, and not OpenGL's, which points up.

    Slopes of a surface have no curl: x changes down the picture as y, read downward, does across.
    """
    x, y = normals[..., 0], normals[..., 1]
    down, across = jnp.diff(x[:, 1:] + x[:, :-1], axis=0), jnp.diff(y[1:] + y[:-1], axis=1)
    return jnp.sum(down * across) > 0.05 * jnp.sqrt(jnp.sum(down**2) * jnp.sum(across**2))


def turned(
    copies: Pixels, kind: Sequence[Pixels | bool], transforms: Pixels, original: Pixels
) -> Float[Array, "n h w c"]:
    """Apply `transformed` to whichever channels hold normals.

    `kind` begins with whether x is in the red channel, and whether it is in alpha, as in DXT5nm.
    """
    (in_red, in_alpha, *_), copies, original = kind, jnp.asarray(copies), jnp.asarray(original)
    if in_red is not False:
        copies = jnp.where(in_red, transformed(copies, transforms, original), copies)
    if in_alpha is not False and original.shape[-1] == 4:
        swapped = transformed(copies[..., _X_FIRST], transforms, original[..., _X_FIRST])
        copies = jnp.where(in_alpha, swapped[..., _X_FIRST], copies)
    return copies


@jax.jit
def transformed(
    copies: Float[Array, "n h w c"], transforms: np.ndarray | Array, original: Float[Array, "H W c"]
) -> Float[Array, "n h w c"]:
    """Turn the vectors in copies that read `original` at `transform @ (row, column)`.

    A slight lean of the whole map is an error of its making. Turned, it would show each piece.
    """
    lean = jnp.mean(original[..., :2], axis=(0, 1)) - 0.5
    level = (0.5 + lean * (jnp.linalg.norm(2 * lean) < _SLIGHT))[None, None, None]
    sign = jnp.where(points_down(original), 1, -1)
    right, up = jnp.unstack(copies[..., :2] - level, axis=-1)
    moved = jnp.einsum(
        "anhw,nab->bnhw", jnp.stack([sign * up, right]), transforms, precision="highest"
    )
    return copies.at[..., :2].set(jnp.stack([moved[1], sign * moved[0]], axis=-1) + level)

"""The dot product of every patch of one feature map with every patch of another."""

from functools import partial
from itertools import product

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from texjax.ops.blocks import count_patches
from texjax.ops.nearest import precise_products
from texjax.ops.platforms import by_platform
from texjax.ops.sharding import reshape, varying_like

Cells = Float[Array, "_ s _ s c"]  # rows of cells, rows within one, and the same for columns
# For each part of a cell, how far its flat index moves, in each map, at each use in a patch.
Shifts = tuple[tuple[tuple[int, int], ...], ...]


def patch_products(
    target: Float[Array, "H W c"], source: Float[Array, "h w c"], size: int, stride: int
) -> Float[Array, "n m"]:
    """Take every dot product between patches, each map's being numbered as `number_patches` does.

    It equals unfolding both maps and taking one matrix product. But patches overlap, so the maps
    are cut into cells of stride x stride pixels, the products are taken between cells, and each
    patch sums a few of them along a diagonal. A patch holds only part of its last row and column
    of cells, so a cell is split into up to four parts. For 7x7 patches at stride 3, that takes 9
    products a channel in place of 49.

    On an accelerator the sums cost more than the products. There the columns are unfolded, and
    only rows of cells are summed: 21 products a channel, but 5 terms in place of 25.
    """
    ours, theirs = (_cells(image, size, stride) for image in (target, source))
    by_cells, by_rows = partial(_products, size, False), partial(_products, size, True)
    if count_patches(source.shape, size, stride) == (1, 1):  # too few sums for a second path
        return by_cells(ours, theirs)
    return by_platform(ours, theirs, cpu=by_cells, default=by_rows)


def _products(size: int, unfolded: bool, ours: Cells, theirs: Cells) -> Float[Array, "n m"]:
    stride = ours.shape[1]
    whole, rest = divmod(size, stride)
    # Along one axis: the pixels of a part, and how many cells of a patch hold them.
    spans = [(slice(0, rest), whole + 1)] * (rest > 0) + [(slice(rest, stride), whole)] * (
        whole > 0
    )
    parts, shifts = [], []
    for (rows, down), (columns, across) in product(
        spans, [(slice(0, size), 1)] if unfolded else spans
    ):
        left, right = (
            _unfolded(cells, rows, size) if unfolded else _part(cells, rows, columns)
            for cells in (ours, theirs)
        )
        multiply = _precise_forwards if unfolded else _precise
        parts.append(multiply(*varying_like((left, right), left, right)))
        moves = product(range(down), range(across))
        shifts.append(tuple((y * ours.shape[2] + x, y * theirs.shape[2] + x) for y, x in moves))
    return _add_diagonals(tuple(parts), tuple(shifts))


def _precise(left: Float[Array, "n k"], right: Float[Array, "m k"]) -> Float[Array, "n m"]:
    return jnp.matmul(left, right.T, precision="highest")


# Distances are small differences of these products, so they need every bit. Their gradient goes
# on into convolutions of the default precision, which a TPU runs six times as fast.
_precise_forwards = jax.custom_vjp(precise_products)
_precise_forwards.defvjp(
    lambda left, right: (precise_products(left, right), (left, right)),
    lambda pair, gradient: (gradient @ pair[1], gradient.T @ pair[0]),
)


def _part(cells: Cells, rows: slice, columns: slice) -> Float[Array, "cells pixels"]:
    return reshape(cells[:, rows, :, columns].swapaxes(1, 2), len(cells) * cells.shape[2], -1)


def _unfolded(cells: Cells, rows: slice, size: int) -> Float[Array, "cells pixels"]:
    """Continue these rows of each cell through the next cells, to the width of a patch."""
    _, stride, _, _, channels = cells.shape
    lines = reshape(cells.swapaxes(0, 1), stride, -1, stride * channels)
    count = lines.shape[1] - (size - 1) // stride
    pieces = [
        _window(line, cell, 0, count, min(size - column, stride) * channels)
        for line in jnp.unstack(lines[rows])
        for cell, column in enumerate(range(0, size, stride))
    ]
    return jnp.concatenate(pieces, axis=1)


def number_patches(values: Array, size: int, stride: int) -> Array:
    """Flatten one value for each patch, (rows, columns, ...), into the order of the products.

    Patches are numbered by their first cell. A few numbers at the end of each row are thus no
    patch: they get zero here, and their products mean nothing.
    """
    spare = (size - 1) // stride
    padded = jnp.pad(values, [(0, 0), (0, spare)] + [(0, 0)] * (values.ndim - 2))
    flat = padded.reshape(-1, *values.shape[2:])
    return flat[: len(flat) - spare]


def _cells(image: Float[Array, "h w c"], size: int, stride: int) -> Cells:
    rows, columns = (n + (size - 1) // stride for n in count_patches(image.shape, size, stride))
    growth = [(0, rows * stride - image.shape[0], 0), (0, columns * stride - image.shape[1], 0)]
    fitted = jax.lax.pad(image, jnp.zeros((), image.dtype), [*growth, (0, 0, 0)])
    return reshape(fitted, rows, stride, columns, stride, -1)


@partial(jax.custom_vjp, nondiff_argnums=(1,))
@partial(jax.jit, static_argnums=1)  # or a gradient would trace it twice
def _add_diagonals(parts: tuple[Array, ...], shifts: Shifts) -> Array:
    rows, columns = (side - lost for side, lost in zip(parts[0].shape, shifts[0][-1], strict=True))
    first, *rest = (
        _window(part, i, j, rows, columns)
        for part, moves in zip(parts, shifts, strict=True)
        for i, j in moves
    )
    return sum(rest, first)


def _spread_diagonals(shifts: Shifts, _: None, gradient: Array) -> tuple[tuple[Array, ...]]:
    """Pad once and slice. JAX's own rule would pad every slice."""
    down, right = shifts[0][-1]
    padded = jnp.pad(gradient, ((down, down), (right, right)))
    rows, columns = gradient.shape[0] + down, gradient.shape[1] + right

    def spread(moves: tuple[tuple[int, int], ...]) -> Array:
        first, *rest = (_window(padded, down - i, right - j, rows, columns) for i, j in moves)
        return sum(rest, first)

    return (tuple(map(spread, shifts)),)


def _window(matrix: Array, top: int, left: int, rows: int, columns: int) -> Array:
    return jax.lax.slice(matrix, (top, left), (top + rows, left + columns))


_add_diagonals.defvjp(
    lambda parts, shifts: (_add_diagonals(parts, shifts), None), _spread_diagonals
)

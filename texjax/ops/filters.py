"""Filters: separable ones, running sums, distance transforms, and convolutions without padding.

The convolutions take a batch, and are the layers of generators and discriminators. Enlarging and
striding both become a smaller kernel on the coarser grid. On a CPU that is then one matrix product,
whose gradient for the kernel is far quicker than a convolution's.
"""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from texjax.ops.blocks import depth_to_space, im2col, space_to_depth
from texjax.ops.grids import CROSS, shifted
from texjax.ops.sharding import reshape

_RUN = 32  # values that a running sum takes together
_FEW = 12  # filters, up to which their products are shifted, and not the far wider input


def separable(image: Float[Array, "h w c"], taps: Float[Array, " n"]) -> Float[Array, "h w c"]:
    """Correlate with an odd number of `taps` down and across, with zeros outside.

    Each pass is a banded matrix product over blocks of rows. On a CPU that is quicker, and far
    quicker to compile and to differentiate, than a convolution of one channel or a sum of slices.

    >>> separable(jnp.ones((1, 3, 1)), jnp.ones(3))[0, :, 0].tolist()
    [2.0, 3.0, 2.0]
    """
    for _ in range(2):
        image = _down(image, taps).swapaxes(0, 1)
    return image


def _down(image: Float[Array, "h w c"], taps: Float[Array, " n"]) -> Float[Array, "h w c"]:
    height, radius, block = len(image), len(taps) // 2, max(len(taps) - 1, 16)
    count = -(-height // block)
    rows = jnp.pad(
        image.reshape(height, -1), ((radius, (count + 1) * block - height - radius), (0, 0))
    )
    blocks = reshape(rows, count + 1, block, -1)
    lags = np.arange(2 * block)[None] - np.arange(block)[:, None]
    band = jnp.pad(taps, (0, 2 * block))[lags]
    pairs = jnp.concatenate([blocks[:-1], blocks[1:]], axis=1)
    bands = jnp.broadcast_to(band, (count, *band.shape))
    filtered = jnp.matmul(bands, pairs, precision="highest")
    return reshape(filtered, -1, *image.shape[1:])[:height]


def running_sums(values: Float[Array, "n m"]) -> Float[Array, "n m"]:
    """Return `cumsum(values, axis=1)` by triangular products, which compile in a third of the time.

    >>> running_sums(jnp.ones((1, 40)))[0, -3:].tolist()
    [38.0, 39.0, 40.0]
    """
    count, length = values.shape
    runs = jnp.pad(values, ((0, 0), (0, -length % _RUN))).reshape(count, -1, _RUN)
    within = jnp.matmul(runs, np.tri(_RUN, dtype=np.float32).T, precision="highest")
    earlier = np.tri(runs.shape[1], k=-1, dtype=np.float32).T
    before = jnp.matmul(within[..., -1], earlier, precision="highest")
    return (within + before[..., None]).reshape(count, -1)[:, :length]


def distance_to(mask: Bool[Array, "h w"], most: int) -> Float[Array, "h w"]:
    """Measure each pixel's Euclidean distance to the nearest true one, up to `most`.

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
    """Measure the distance to the outline of `inside`, positive within it, among `known` pixels."""
    outward, inward = jax.vmap(distance_to, (0, None))(
        jnp.stack([inside, ~inside]) & known[None], most
    )
    return inward - outward


def correlate(images: Float[Array, "b h w c"], kernel: Float[Array, "k k c d"]) -> Array:
    """Cross-correlate where the kernel fits: (b, h − k + 1, w − k + 1, d)."""
    on_cpu = _by_taps if kernel.shape[-1] <= _FEW else _by_product
    return jax.lax.platform_dependent(images, kernel, cpu=on_cpu, default=_plain)


def correlate_enlarged(images: Float[Array, "b h w c"], kernel: Float[Array, "k k c d"]) -> Array:
    """Do as `correlate` does, for an odd k, after repeating each pixel 2x2.

    Taps that fall on the same pixel are added first, so a 3x3 kernel takes 4 products for 9.
    """
    size, _, channels, _ = kernel.shape
    pixels = (np.arange(2)[:, None] + np.arange(size)[None]) // 2
    falls = jax.nn.one_hot(pixels, size // 2 + 1, dtype=kernel.dtype)
    merged = jnp.einsum("yia,xjb,ijcd->abcyxd", falls, falls, kernel, precision="highest")
    return depth_to_space(correlate(images, merged.reshape(*merged.shape[:2], channels, -1)), 2)


def correlate_strided(images: Float[Array, "b h w c"], kernel: Float[Array, "k k c d"]) -> Array:
    """Return every other row and column of `correlate`, for an even k."""
    half = space_to_depth(kernel.reshape(*kernel.shape[:2], -1), 2)
    return correlate(space_to_depth(images, 2), half.reshape(*half.shape[:2], -1, kernel.shape[-1]))


def trim(images: Float[Array, "*batch h w c"], border: int) -> Float[Array, "*batch H W c"]:
    height, width = images.shape[-3:-1]
    return images[..., border : height - border, border : width - border, :]


def _plain(images: Array, kernel: Array) -> Array:
    layout = "NHWC", "HWIO", "NHWC"
    return jax.lax.conv_general_dilated(images, kernel, (1, 1), "VALID", dimension_numbers=layout)


def _by_product(images: Array, kernel: Array) -> Array:
    patches = im2col(images, len(kernel))
    rows = patches.reshape(-1, patches.shape[-1])
    # With the filters as rows, their gradient takes a quarter less time.
    filters = jnp.moveaxis(kernel, -1, 0).reshape(kernel.shape[-1], -1)
    return jnp.einsum("nk,dk->nd", rows, filters).reshape(*patches.shape[:-1], -1)


def _by_taps(images: Array, kernel: Array) -> Array:
    size, _, channels, _ = kernel.shape
    height, width = (side - size + 1 for side in images.shape[1:3])
    products = images @ jnp.moveaxis(kernel, 2, 0).reshape(channels, -1)
    parts = jnp.split(products, size * size, axis=-1)
    first, *rest = (
        part[:, n // size : n // size + height, n % size : n % size + width]
        for n, part in enumerate(parts)
    )
    return sum(rest, first)

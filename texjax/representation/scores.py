"""The scores that papers' tables give: SIFID, diversity, and how much of a result is a copy.

The first two are those of SinGAN (Shaham, Dekel and Michaeli, 2019). All can be traced.
"""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from texjax.arrays import colour_of
from texjax.errors import InputError
from texjax.inputs.pictures import check_picture, in_channels_of
from texjax.io.weights import checked_backbone
from texjax.losses.checks import as_image, as_jax
from texjax.networks.backbone import Backbone
from texjax.ops.grids import grid, read, read_patches
from texjax.ops.nearest import nearest_in

_CELL = 8  # pixels a side, of the patches that are looked up
_VERBATIM = 0.05  # of a patch's own variance: the most that a copy differs by, beside its shade
_SHADE = 0.1  # the most that a copy is lighter or darker
_ROUNDING = 1e-5  # the squared error of storing a copy in eight bits
_AROUND = np.indices((3, 3)).reshape(2, -1).T - 1


def sifid(
    exemplar: ArrayLike, result: ArrayLike, backbone: Backbone | None = None
) -> Float[Array, ""]:
    """Return the Fréchet distance between two pictures' features, as Gaussians over places.

    ‖μ − μ̃‖² + tr(Σ + Σ̃ − 2(ΣΣ̃)^½). As published, the features are the 64 before Inception v3's
    first pooling, and neither picture is resized. Another backbone gives its first stage.
    """
    backbone = checked_backbone(backbone, "inception")
    layer = backbone.stages[-1 if backbone.name == "inception" else 0]

    def moments(picture: ArrayLike, name: str) -> tuple[Array, Array]:
        """Return the features' mean, and the square root of their covariance."""
        features = backbone(colour_of(as_image(picture, name)), layer)[layer]
        rows = features.reshape(-1, features.shape[-1]).astype(jnp.float32)
        centred = rows - (mean := rows.mean(0, keepdims=True))
        covariance = jnp.matmul(centred.T, centred, precision="highest") / (len(rows) - 1)
        variances, axes = jnp.linalg.eigh(covariance)
        return mean, axes * jnp.sqrt(jnp.maximum(variances, 0))[None]

    (mean, root), (other, its) = moments(exemplar, "the exemplar"), moments(result, "the result")
    # The trace of the root is the sum of these singular values, which needs no complex numbers.
    shared = jnp.linalg.svdvals(jnp.matmul(root.T, its, precision="highest")).sum()
    return jnp.maximum(jnp.sum((mean - other) ** 2) + jnp.sum(root**2 + its**2) - 2 * shared, 0)


def diversity(exemplar: ArrayLike, results: ArrayLike | Sequence[ArrayLike]) -> Float[Array, ""]:
    """Return each pixel's deviation in grey over the results, averaged, over the exemplar's.

    >>> diversity(jnp.array([[[0.0], [1.0]]]), [jnp.zeros((3, 3, 1)), jnp.ones((3, 3, 1))]).item()
    1.0
    """
    listed = results if isinstance(results, Sequence) else list(as_jax(results))
    pictures = [as_image(each, "each result") for each in listed]
    if len(pictures) < 2 or len({each.shape for each in pictures}) > 1:
        raise InputError("diversity needs two or more results, all of one shape.")
    greys = jnp.stack([colour_of(each).mean(-1) for each in pictures])
    return greys.std(0).mean() / (
        colour_of(as_image(exemplar, "the exemplar")).mean(-1).std() + 1e-9
    )


def copy_map(exemplar: ArrayLike, result: ArrayLike) -> Float[Array, "h w"]:
    """Give each pixel the area of the verbatim piece that it is in, over the exemplar's.

    A piece may be mirrored, and a little lighter or darker. It must hold a 16-pixel square.
    """
    theirs = colour_of(check_picture(exemplar, "the exemplar"))
    given = (exemplar, "the exemplar"), (result, "the result")
    return _copy_map(*(in_channels_of(picture, theirs, name, _CELL) for picture, name in given))


@jax.jit
def _copy_map(exemplar: Float[Array, "H W c"], result: Float[Array, "h w c"]) -> Array:
    """Match each cell, join neighbours with one offset, and give each pixel to a piece nearby."""
    far = ((0, _CELL), (0, _CELL), (0, 0))  # between the mirror images, so that no piece spans two
    flips = (exemplar[::y, ::x] for y in (1, -1) for x in (1, -1))
    atlas = jnp.concatenate([jnp.pad(each, far, constant_values=-1) for each in flips])
    corners = _CELL * grid(len(result) // _CELL, result.shape[1] // _CELL)
    patches = read_patches(result, corners, _CELL)
    found = nearest_in(patches.reshape(-1, *patches.shape[2:]), atlas).reshape(corners.shape)

    def fit(offsets: Array) -> tuple[Array, Array]:
        """Return each cell's error over what a copy may have, and its shade."""
        errors = patches - read_patches(atlas, corners + offsets, _CELL)
        shades, allowed = errors.mean((2, 3)), _VERBATIM * patches.var((2, 3)).mean(-1) + _ROUNDING
        return errors.var((2, 3)).mean(-1) / allowed + 9 * (abs(shades).max(-1) > _SHADE), shades

    def adopt(_: Array, offsets: Array) -> Array:
        """A cell that is flat or shaded may have found another place than its neighbours'."""
        offered = _neighbours(offsets)
        misfits = jax.vmap(lambda each: fit(each)[0])(offered)
        support = jnp.sum((offered[:, None] == offered[None]).all(-1), axis=1)
        best = jnp.argmax(jnp.where(misfits <= 1, support - misfits, -misfits), axis=0)
        return jnp.take_along_axis(offered, best[None, ..., None], axis=0)[0]

    offsets = jax.lax.fori_loop(0, 6, adopt, found - corners)
    misfits, shades = fit(offsets)
    pieces, spreads = _pieces(offsets, misfits <= 1), patches.var((2, 3)).mean(-1)

    places = grid(*result.shape[:2])
    cells = jnp.minimum(places // _CELL, np.array([[pieces.shape]], np.int32) - 1)

    def claim(move: Array) -> tuple[Array, Array]:
        """Offer each pixel the piece of the cell at this move from its own, with the error."""
        at = jnp.clip(cells + move[None, None], 0, np.array([[pieces.shape]], np.int32) - 1)
        errors = result - read(shades, at) - read(atlas, places + read(offsets, at))
        misfit = jnp.mean(errors**2, -1) / (_VERBATIM * read(spreads, at) + _ROUNDING)
        return jnp.where(read(pieces, at) > 0, misfit * move.any(), jnp.inf), read(pieces, at)

    errors, offered = jax.lax.map(claim, jnp.asarray(_AROUND, jnp.int32))
    piece = jnp.take_along_axis(offered, errors.argmin(0)[None], axis=0)[0] * (errors.min(0) <= 1)
    areas = jnp.bincount(piece.ravel(), length=pieces.size + 1).at[0].set(0)
    return jnp.minimum(areas[piece].astype(jnp.float32) / exemplar[..., 0].size, 1)


def _neighbours(cells: Array) -> Array:
    """Stack what the nine cells around each one hold. The edge is repeated."""
    last = np.array([[[cells.shape[:2]]]], np.int32) - 1
    return read(cells, jnp.clip(grid(*cells.shape[:2])[None] + _AROUND[:, None, None], 0, last))


def _pieces(offsets: Int[Array, "n m 2"], copied: Bool[Array, "n m"]) -> Int[Array, "n m"]:
    """Number the connected sets of copied cells that have one offset, from 1. A lone cell is 0."""
    joined = (_neighbours(offsets) == offsets[None]).all(-1) & _neighbours(copied) & copied[None]
    own = 1 + jnp.arange(copied.size, dtype=jnp.int32).reshape(copied.shape)

    def spread(pair: tuple[Array, Array]) -> tuple[Array, Array]:
        largest = jnp.max(joined * _neighbours(pair[1]), axis=0)
        return pair[1], jnp.where(largest > 0, largest.ravel()[largest - 1], 0)

    _, pieces = jax.lax.while_loop(lambda pair: jnp.any(pair[0] != pair[1]), spread, (-own, own))
    return pieces * (joined & (_neighbours(own) != own[None])).any(0)

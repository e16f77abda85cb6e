"""Inpainting dust and scratches, as in Criminisi et al. (2004).

Each small piece of a thin hole is copied from where the pixels around it match best. The search is
a masked correlation by FFT, near the piece. Its step in colour is then interpolated inward, as in
seamless cloning (Farbman et al., 2009): `gaps.blend` fades a step out, which would leave part of it
across so small a piece.
"""

from collections.abc import Iterator

import numpy as np
from jaxtyping import Bool, Float
from scipy import fft, ndimage

from texjax.arrays import colour_of, opaque
from texjax.inputs.working import Working
from texjax.ops.driver import Driver

_Crop = tuple[slice, ...]

_PIECE = 16  # pixels a side, at most, of a thin hole that is copied at once
_RING = 5  # pixels around it, which are matched
_SEARCHED = 96  # the side of what is searched
_TONE = 0.8  # how much of a difference in mean colour is forgiven, since it will be levelled
_GUESS = 0.15  # the weight of the piece itself. With none, it may get a line or another speck.
_JITTER = 0.1  # of a match's error, so that another key gives another fill


def fill_specks(
    random: np.random.Generator,
    layers: list[np.ndarray],
    hole: Bool[np.ndarray, "h w"],
    thin: Bool[np.ndarray, "h w"],
    working: Working,
    driver: Driver,
) -> None:
    """Fill the `thin` part of the hole in each layer, and take it out of `hole`, all in place.

    A piece stays in the hole if it has no whole place nearby to come from.
    """
    pieces, colour, unusable = list(_pieces(thin)), colour_of(layers[0]), hole | ~opaque(layers[0])
    smooth = [np.array([not working.keep_colours]), *(~x for x in working.labels.values())]
    for (box, piece), share in zip(pieces, driver.split([1] * len(pieces)), strict=True):
        known = ~hole[box] & opaque(layers[0][box])
        rim = known & ndimage.binary_dilation(piece, iterations=2)
        weights, guess = _interpolation(piece, rim), colour[box].copy()
        guess[piece] = weights @ guess[rim]
        if rim.any() and (match := _best_match(random, colour, unusable, box, guess, piece, known)):
            for layer, levelled in zip(layers, smooth, strict=True):
                here, there = layer[box], layer[match]
                step = weights @ (here[rim] - there[rim])
                here[piece] = np.clip(there[piece] + step * levelled, 0, 1)
            hole[box] &= ~piece
        share.finish(None)


def _pieces(thin: Bool[np.ndarray, "h w"]) -> Iterator[tuple[_Crop, Bool[np.ndarray, "n m"]]]:
    """Yield each piece's box, with its ring, and its pixels there. A long hole is cut on a grid."""
    labels, _ = ndimage.label(thin, np.ones((3, 3)))
    for label, whole in enumerate(ndimage.find_objects(labels), 1):
        places = np.argwhere(labels[whole] == label)
        cells = places // _PIECE @ [thin.shape[1], 1]
        order = np.argsort(cells, kind="stable")
        places = places[order] + [side.start for side in whole]
        for own in np.split(places, np.flatnonzero(np.diff(cells[order])) + 1):
            start = np.maximum(own.min(0) - _RING, 0)
            stop = np.minimum(own.max(0) + _RING + 1, thin.shape)
            piece = np.zeros(stop - start, bool)
            piece[*(own - start).T] = True
            yield (slice(start[0], stop[0]), slice(start[1], stop[1])), piece


def _best_match(
    random: np.random.Generator,
    colour: Float[np.ndarray, "h w c"],
    unusable: Bool[np.ndarray, "h w"],
    box: _Crop,
    guess: Float[np.ndarray, "n m c"],
    piece: Bool[np.ndarray, "n m"],
    known: Bool[np.ndarray, "n m"],
) -> _Crop | None:
    """Find the best match for a box whose piece holds a smooth `guess`. Near pixels count most."""
    starts = [
        max(min((side.start + side.stop - _SEARCHED) // 2, length - _SEARCHED), 0)
        for side, length in zip(box, unusable.shape, strict=True)
    ]
    window = tuple(slice(start, start + _SEARCHED) for start in starts)
    distances = ndimage.distance_transform_edt(~piece)
    weights = np.float32(known * np.exp(-distances / 2.5))
    weights *= (1 - _GUESS) / weights.sum()
    weights[piece] = _GUESS / piece.sum()
    mean = np.tensordot(weights, guess, 2)
    wanted, offered = (np.moveaxis(each - mean, -1, 0) for each in (guess, colour[window]))

    size, channels = offered.shape[1:], len(wanted)
    images = fft.rfft2(np.stack([*offered, (offered**2).sum(0), unusable[window]]))
    kernels = np.stack([*(weights * wanted), weights, distances <= 2], dtype=np.float32)
    kernels = fft.rfft2(kernels, size).conj()
    squares = images[-2] * kernels[-2] - 2 * np.sum(images[:channels] * kernels[:channels], 0)
    products = np.stack([squares, images[-1] * kernels[-1], *(images[:channels] * kernels[-2])])
    rows, columns = np.subtract(size, piece.shape) + 1
    errors, blocked, *means = fft.irfft2(products, size)[:, :rows, :columns]
    errors += np.sum(weights * wanted**2) - _TONE * np.sum(np.square(means), axis=0)
    errors = (abs(errors) + 1e-7) * (1 + _JITTER * random.random(errors.shape, np.float32))
    if (blocked > 0.5).all():
        return None
    best = np.unravel_index(np.argmin(np.where(blocked > 0.5, np.inf, errors)), errors.shape)
    top, left = np.add(starts, best)
    return slice(top, top + len(piece)), slice(left, left + piece.shape[1])


def _interpolation(
    piece: Bool[np.ndarray, "n m"], rim: Bool[np.ndarray, "n m"]
) -> Float[np.ndarray, "inside around"]:
    """Return Shepard's weights. They fall slowly, so that no pixel's grain is smeared inward."""
    squares = np.sum((np.argwhere(piece)[:, None] - np.argwhere(rim)[None]) ** 2, axis=-1)
    weights = 1 / (squares.astype(np.float32) + 2) ** 2
    return weights / (weights.sum(1, keepdims=True) + 1e-9)

"""How a result compares with its exemplar."""

from typing import Any

import numpy as np
from scipy import signal

import texjax
from experiments.papers.common import Row


def likeness(exemplar: Any, result: Any) -> Row:
    found = texjax.compare(exemplar, result)
    return {
        "TQC": found.tqc,
        "Autocorrelation error": found.correlation,
        "Sharpness": found.sharpness,
    }


def nearest(image: Any, pieces: Any) -> tuple[np.ndarray, np.ndarray]:
    """For each piece, the RMS distance in 0..255 to the nearest part of `image`, and its corner."""
    image, pieces = (255 * np.asarray(x, float) for x in (image, pieces))
    squares = signal.fftconvolve((image**2).sum(-1), np.ones(pieces.shape[1:3]), "valid")
    distances, corners = [], []
    for piece in pieces:
        products = signal.fftconvolve(image, piece[::-1, ::-1], "valid", (0, 1)).sum(-1)
        errors = squares - 2 * products + np.sum(piece**2)
        distances.append(np.sqrt(max(errors.min(), 0) / piece.size))
        corners.append(np.unravel_index(errors.argmin(), errors.shape))
    return np.array(distances), np.array(corners)


def tiles(image: Any, side: int) -> np.ndarray:
    rows, columns = (length // side for length in image.shape[:2])
    whole = np.asarray(image)[: rows * side, : columns * side]
    return np.concatenate([np.split(strip, columns, axis=1) for strip in np.split(whole, rows)])


def sources(exemplar: Any, result: Any) -> Row:
    """Look each 10x10 tile of the result up in the exemplar.

    Their mean distance is the colour distance of Zhou et al. (2023). Coverage is the share of the
    exemplar that their matches cover, which falls when a result repeats itself.
    """
    distances, corners = nearest(exemplar, tiles(result, 10))
    used = np.zeros(exemplar.shape[:2], bool)
    for top, left in corners:
        used[top : top + 10, left : left + 10] = True
    return {"Colour distance": distances.mean(), "Coverage": used.mean()}

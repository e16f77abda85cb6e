"""The light around a hole, so that a hole in shadow is filled with shadow.

In a dark part all differences are small, and any block seems to fit. So the light is divided out
before matching, and put back after.
"""

from typing import NamedTuple

import numpy as np
from scipy import ndimage

from texjax.inputs.pictures import colour_of

_BLACK = 0.02  # added to a grey before its logarithm is taken
_EVEN, _UNEVEN = 0.6, 1.0  # the range of that logarithm: of large elements, and of a spotlight
_LIKE = 0.3  # how far apart two such logarithms can be, for one part to stand in for the other


class Light(NamedTuple):
    gains: np.ndarray  # that even it out, for each channel; they are 1 for alpha
    weights: np.ndarray  # how much of the hole is lit as each pixel is


def light_around(
    picture: np.ndarray, usable: np.ndarray, part: np.ndarray, depth: int
) -> Light | None:
    """None if it is even. `part` is the hole to fill, and `depth` the distance to its middle."""
    sigma, colour = max(min(usable.shape) / 28, 0.5 * depth, 4), colour_of(picture)
    step = max(int(sigma / 3), 1)
    known = np.float32(np.dstack([colour.mean(-1) * usable, usable]))
    known = ndimage.uniform_filter(known, (step, step, 1))[::step, ::step]

    def logarithm(sigma: float) -> np.ndarray:
        """Ever wider blurs count for ever less, and carry it across the hole."""
        sums = sum(
            ndimage.gaussian_filter(known, (n * sigma / step,) * 2 + (0,)) / n**4 for n in (1, 2, 5)
        )
        sums = sums + 1e-6 * known.mean(axis=(0, 1))
        return np.log(sums[..., 0] / (sums[..., 1] + 1e-30) + _BLACK)

    spread = np.ptp(np.quantile(logarithm(2 * sigma), [0.05, 0.95]))
    if (strength := min((spread - _EVEN) / (_UNEVEN - _EVEN), 1)) <= 0:
        return None
    light = ndimage.map_coordinates(
        logarithm(sigma), np.indices(usable.shape) / step, order=1, mode="nearest"
    )
    wanted = np.quantile(light[part], np.linspace(0.05, 0.95, 7))
    weights = np.exp(-0.5 * ((light[None] - wanted[:, None, None]) / _LIKE) ** 2).mean(0) + 0.01
    gains = np.exp(-strength * light)[..., None]
    gains /= max((gains * colour)[usable].max(), 1e-6)
    channels = np.where(np.arange(picture.shape[-1]) < colour.shape[-1], gains, 1)
    return Light(channels.astype(np.float32), weights.astype(np.float32))

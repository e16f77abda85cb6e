"""The light around a hole, so that a hole in shadow is filled with shadow.

In a dark part all differences are small, and any block seems to fit. So the light is divided out
before matching, and put back after.
"""

import numpy as np
from scipy import ndimage

from texjax.arrays import colour_of

_BLACK = 0.02  # added to a grey before its logarithm is taken
_EVEN, _UNEVEN = 0.6, 1.0  # the range of that logarithm: of large elements, and of a spotlight


def gains_for_even_light(picture: np.ndarray, usable: np.ndarray, depth: int) -> np.ndarray | None:
    """What to multiply it by, or None if its light is even. `depth` is the hole's, in pixels."""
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
    gains = np.exp(-strength * light)[..., None]
    gains /= max((gains * colour)[usable].max(), 1e-6)
    channels = np.where(np.arange(picture.shape[-1]) < colour.shape[-1], gains, 1)
    return channels.astype(np.float32)

"""Telling whether a map holds normals, and in which channels. Its name only settles a doubt."""

import re
from pathlib import PurePath
from typing import NamedTuple

import numpy as np

from texjax.arrays import Pixels
from texjax.inputs.tracing import readable, values_of

_NAMES = re.compile(r"normal(?!i[sz])|(?<![a-z])(nrm|nor|norm)(?![a-z])|[-_]n$", re.IGNORECASE)
_SIDE = 256  # of the part that is looked at


class Normals(NamedTuple):
    """What a map holds. For a picture that is traced, each answer may be too."""

    in_red: bool | Pixels = False  # x is in the first channel, and y in the second
    in_alpha: bool | Pixels = False  # x is in the fourth, and y in the second, as in DXT5nm
    unit: bool | Pixels = False  # z is in the third

    @property
    def channels(self) -> int:
        """The fewest channels that such a map has."""
        return 4 if self.in_alpha else 3 if self.unit else 2 if self.in_red else 1


KINDS = {
    "data": Normals(),
    "xyz": Normals(in_red=True, unit=True),
    "xy": Normals(in_red=True),
    "dxt5nm": Normals(in_alpha=True),
}


def is_named_normal(name: object) -> bool:
    return bool(_NAMES.search(PurePath(str(name)).stem))


def find_normals(name: object, picture: Pixels) -> Normals:
    """Guess from a map in 0..1 whether it holds normals, and in which channels."""
    if picture.shape[-1] < 2:
        return Normals()
    pixels = readable(picture)
    (height, width, channels), named = pixels.shape, is_named_normal(name)
    step = 1 + max(height, width) // _SIDE
    top, left = (max(side - _SIDE, 0) // 2 for side in (height, width))
    # A coarse view shows broad slopes, and a close one shows fine ones.
    coarse = 2 * pixels[::step, ::step].astype(np.float32) - 1
    close = 2 * pixels[top : top + _SIDE, left : left + _SIDE].astype(np.float32) - 1

    def has_slopes(channel: int) -> Pixels:
        x, y = coarse[..., channel], coarse[..., 1]
        fits = _is_centred(x, y) & ((x**2 + y**2 > 1.1).mean() < 0.02)
        # Grey and most colours have like channels, which diagonal lines would make curl-free.
        fits &= _alignment(x - x.mean(), y - y.mean()) < 0.7
        curl_free = _is_curl_free(x, y) | _is_curl_free(close[..., channel], close[..., 1])
        return fits & (named | curl_free)

    in_red = has_slopes(0)
    unit = in_alpha = in_red & False
    if channels > 2:
        x, y, z = (coarse[..., channel] for channel in range(3))
        errors = (x**2 + y**2 + z**2) ** 0.5 - 1
        error, upright = abs(errors).mean(), _is_centred(x, y) & (z.mean() > 0.5)
        in_red |= upright & (error < 0.12)
        # Filtering shortens normals, and never lengthens them. With a fourth channel in use, a
        # blue that only nearly fits is more likely to be packed too.
        shortened = (error < 0.1) & ((errors > 0.04).mean() < 0.02)
        if channels == 4:
            shortened &= coarse[..., 3].std() < 1e-3
            in_alpha = ~in_red & has_slopes(3)
        # A faint occlusion is near to z too, but what x and y imply explains little of it.
        unexplained = (z - (1 - x**2 - y**2).clip(0) ** 0.5).var() / (z.var() + 1e-12)
        never_longer = (errors > 0.015).mean() < 0.01
        follows = (unexplained < 0.6) | (error < 0.005) | (never_longer & (unexplained < 0.92))
        unit = upright & (z.std() > 1e-4) & follows & ((error < 0.02) | shortened)
    found = in_red, in_alpha, unit
    return Normals(*(found if values_of(unit | in_red) is None else map(bool, found)))


def _is_centred(x: Pixels, y: Pixels) -> Pixels:
    return x.mean() ** 2 + y.mean() ** 2 < 0.25**2


def _is_curl_free(x: Pixels, y: Pixels) -> Pixels:
    """Tell whether x changes down the picture as y or −y does across, as a surface's slopes do."""
    down = (x[1:, 1:] + x[1:, :-1]) - (x[:-1, 1:] + x[:-1, :-1])
    across = (y[1:, 1:] + y[:-1, 1:]) - (y[1:, :-1] + y[:-1, :-1])
    return _alignment(down, across) > 0.5


def _alignment(first: Pixels, second: Pixels) -> Pixels:
    return abs((first * second).sum()) / (((first**2).sum() * (second**2).sum()) ** 0.5 + 1e-12)

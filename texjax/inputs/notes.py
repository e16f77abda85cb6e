"""Logging input that can be used, but may not be what was meant. Commands and the page show it."""

import logging
import math

import numpy as np

from texjax.inputs.requests import Request

_log = logging.getLogger("texjax")


def note_large_exemplar(request: Request) -> None:
    area = max(math.prod(request.shape), 256**2)
    if not request.limits.neural and max(map(math.prod, request.exemplar_shapes)) > 8 * area:
        _log.warning(
            "the exemplar is far larger than the result, which will show only a small part of it. "
            "Try a larger --size, or --scale 0.25."
        )


def note_large_hole(hole: np.ndarray, image: str, mask: str, *, inverted: bool = False) -> None:
    """`image` and `mask` are the files' names."""
    if hole.mean() > 0.5:
        _log.warning(
            f"{mask} makes {hole.mean():.0%} of {image} the hole. If that is the wrong way round, "
            f"{'leave out' if inverted else 'give'} --invert-mask."
        )

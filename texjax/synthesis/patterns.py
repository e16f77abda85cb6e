"""The shell's guesses at an exemplar's pattern: its whole elements, or else its rigid lattice."""

import logging
from typing import cast

import jax
import numpy as np

from texjax.arrays import Pixels, Shape
from texjax.errors import InputError
from texjax.images.periods import find_periods
from texjax.inputs.joints import find_courses
from texjax.inputs.pictures import as_square, hidden_share, mean_colour
from texjax.inputs.requests import Request
from texjax.inputs.tracing import readable, surely, values_of
from texjax.patch.laying import Courses
from texjax.runtime.stepwise import run_part

_log = logging.getLogger("texjax")

_SMALLEST = 96  # pixels a side, of an exemplar that is searched for a pattern
_SQUARE = 256  # pixels a side, at which it is searched for a lattice
_NOTICEABLE = 0.01  # a stretch


def rigid_periods(pixels: Pixels) -> Pixels | None:
    """Find the lattice of a pattern's lines, or return None if there is known to be none."""
    if min(pixels.shape[:2]) < _SMALLEST:
        return None
    pixels = readable(jax.lax.stop_gradient(pixels))
    planes = as_square(pixels, _SQUARE, mean_colour), hidden_share(pixels, _SQUARE) < 0.1
    periods = readable(run_part(find_periods, *planes, rigid=True))
    periods = periods * (_SQUARE / np.array(pixels.shape[:2], np.float32))[:, None]
    return None if surely(periods == 0) else periods


def courses_for(pixels: Pixels, request: Request) -> Courses | None:
    """Look for whole elements, and say how a tile stretches them. Refuse a grid that has none."""
    options, (height, width) = request.options, request.shape
    if (grid := options.grid) is None and min(pixels.shape[:2]) < _SMALLEST:
        return None
    courses = find_courses(readable(pixels), request.shape, bool(options.tile), cast(Shape, grid))
    if courses is None and grid is not None:
        raise InputError(
            f"a grid of {grid[1]}x{grid[0]} leaves no whole element of {request.names[0]}"
            f"{f' that fits a tile of {width}x{height}' * bool(options.tile)}. "
            "Give another grid or size, or exclude less."
        )
    if courses and courses.found is True and options.tile:
        across, along = courses.counts * courses.usual
        sides = (along, across) if courses.upright else (across, along)
        note_stretch(np.divide(request.shape, sides))
    return courses


def note_stretch(factors: Pixels) -> None:
    """Tell the user by how much a pattern is stretched, down and across, if that would show."""
    if (values := values_of(factors)) is not None and abs(values - 1).max() > _NOTICEABLE:
        _log.warning(
            "to fit the tile a whole number of times, the pattern is stretched by "
            f"{values[1] - 1:+.0%} across and {values[0] - 1:+.0%} down"
        )

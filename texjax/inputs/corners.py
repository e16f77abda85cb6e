"""Checking the part of a photo that is chosen: four corners, a rectangle, or a place."""

import re

import numpy as np

from texjax.errors import InputError

CORNERS = "top left", "top right", "bottom right", "bottom left"

_NUMBER = r"\s*([-+]?[0-9]{1,9}(?:\.[0-9]*)?)\s*"
_SLACK = 0.51  # pixels by which a corner may miss the photo, as rounding makes it


def parse_numbers(text: str, flag: str, form: str) -> tuple[float, ...]:
    """Read as many numbers as `form` has, with commas between them.

    >>> parse_numbers("10, 20.5", "--at", "X,Y")
    (10.0, 20.5)
    """
    if not (match := re.fullmatch(",".join([_NUMBER] * len(form.split(","))), text)):
        raise InputError(f"{flag} takes {form} in pixels, not {text}.")
    return tuple(map(float, match.groups()))


def corners_of_crop(text: str, shape: tuple[int, ...], name: str) -> np.ndarray:
    """Read "X,Y,W,H" as four corners.

    >>> corners_of_crop("1,2,30,40", (50, 50), "a.png")[2].tolist()
    [31.0, 42.0]
    """
    x, y, width, height = map(round, parse_numbers(text, "--crop", "X,Y,W,H"))
    if min(width, height) < 1:
        raise InputError(f"--crop {text} is empty. Its last two numbers are a width and a height.")
    if min(x, y) < 0 or x + width > shape[1] or y + height > shape[0]:
        raise InputError(
            f"--crop {text} leaves {name}, which is {shape[1]}x{shape[0]}. Move it, or make it "
            "smaller: its last two numbers are a width and a height."
        )
    return np.array([[x, y], [x + width, y], [x + width, y + height], [x, y + height]], float)


def check_corners(given: object, shape: tuple[int, ...], name: str) -> np.ndarray:
    """Return four (x, y), if they go clockwise round a convex part of a picture of `shape`."""
    try:
        corners = np.array(given, float)
    except (TypeError, ValueError):
        corners = np.zeros(0)
    if corners.shape != (4, 2) or not np.isfinite(corners).all():
        raise InputError(
            f"the corners must be four (x, y), clockwise from the top left, not {given!r:.80}."
        )
    called = [
        f"the {which} corner, {x:g},{y:g}," for which, (x, y) in zip(CORNERS, corners, strict=True)
    ]
    size = np.array([shape[1], shape[0]])
    for corner, words in zip(corners, called, strict=True):
        if (corner < -_SLACK).any() or (corner > size + _SLACK).any():
            raise InputError(
                f"{words} is outside {name}, which is {size[0]}x{size[1]}. Move it in."
            )

    sides = np.roll(corners, -1, axis=0) - corners
    before, lengths = np.roll(sides, 1, axis=0), np.hypot(*sides.T)
    turns = before[:, 0] * sides[:, 1] - before[:, 1] * sides[:, 0]
    order = f"Give them in this order: {', '.join(CORNERS)}."
    if lengths.min() < 1:
        raise InputError(f"{called[lengths.argmin()]} is in the same place as the next. {order}")
    if (turns < 0).all():
        raise InputError(f"the corners go anticlockwise. {order}")
    if (turns < 0).sum() == 2:
        first = next(n for n in range(4) if turns[n] < 0 and turns[(n + 1) % 4] < 0)
        raise InputError(
            f"the corners cross. Swap {called[first]} with {called[(first + 1) % 4][:-1]}."
        )
    sines = turns / (lengths * np.roll(lengths, 1)) * (-1 if (turns < 0).sum() == 3 else 1)
    if sines.min() < 0.05:
        raise InputError(
            f"{called[sines.argmin()]} is in line with its neighbours, or inside them, as no "
            "corner of a flat rectangle is. Move it outward."
        )
    return corners.clip(0, size)

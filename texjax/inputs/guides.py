"""Checking the guide maps that a caller gives, and the copies of the exemplar that go with them."""

from collections.abc import Mapping, Sequence
from typing import Literal, NamedTuple

import numpy as np

from texjax.arrays import Pixels
from texjax.errors import InputError
from texjax.inputs.labels import Labels, match_labels
from texjax.inputs.pictures import as_array, as_grey, as_rgb, as_rgba
from texjax.inputs.tracing import surely

MOST_ROTATIONS = 16

_NAMES = {
    "labels": ("the source's label map", "the target's label map"),
    "progression": ("the source's progression", "the target's progression"),
    "orientation": ("the orientation map",),
}


class GuideOptions(NamedTuple):
    """Checked maps, at their own sizes, and which copies of the exemplar to use."""

    labels: Labels | None = None
    progression: tuple[Pixels | Literal["auto"], Pixels] | None = None
    orientation: Pixels | None = None  # RGB, or 2-vectors
    flips: bool = False
    rotations: int | None = None

    @property
    def kinds(self) -> list[str]:
        """The kinds of the maps that were given."""
        return [kind for kind in _NAMES if getattr(self, kind) is not None]

    @property
    def proportions(self) -> float:
        """The width over the height of the first target map."""
        pair = self.labels or self.progression
        target = pair[1] if pair else self.orientation
        return 1.0 if target is None else target.shape[1] / len(target)

    @property
    def augmented(self) -> bool:
        """Whether the exemplar will be flipped or rotated."""
        return self.flips or (self.rotations or 8 * (self.orientation is not None)) > 1


def check_guides(
    labels: object = None,
    progression: object = None,
    orientation: object = None,
    flips: bool = False,
    rotations: int | None = None,
    *,
    names: Mapping[str, Sequence[str]] = _NAMES,
) -> GuideOptions:
    """Check and read the guide maps. Messages call them by `names`, which a command sets."""
    if rotations is not None and not (
        isinstance(rotations, int | np.integer) and 1 <= rotations <= MOST_ROTATIONS
    ):
        raise InputError(f"rotations must be from 1 to {MOST_ROTATIONS}, not {rotations!r}.")
    return GuideOptions(
        None if labels is None else _labels(labels, names["labels"]),
        None if progression is None else _progression(progression, names["progression"]),
        None if orientation is None else _orientation(orientation, names["orientation"][0]),
        bool(flips),
        rotations,
    )


def _labels(pair: object, names: Sequence[str]) -> Labels:
    source, target = map(as_rgba, _pair("labels", pair), names)
    return match_labels(source, target, (names[0], names[1]))


def _progression(pair: object, names: Sequence[str]) -> tuple[Pixels | Literal["auto"], Pixels]:
    source, target = _pair("progression", pair)
    if isinstance(source, str) and source == "auto":
        return "auto", as_grey(target, names[1])
    grey = as_grey(source, names[0])
    if surely(grey.max() - grey.min() < 0.01):
        raise InputError(
            f"{names[0]} is flat, so it tells no part from another. "
            "Shade it from dark to light, or give auto."
        )
    return grey, as_grey(target, names[1])


def _orientation(picture: object, name: str) -> Pixels:
    field = as_array(picture, name)
    return field if field.shape[-1] == 2 else as_rgb(field, name)


def _pair(kind: str, pair: object) -> tuple[object, object]:
    if not isinstance(pair, tuple | list) or len(pair) < 2 or any(x is not None for x in pair[2:]):
        raise InputError(f"{kind} must be a pair of maps, (source, target).")
    return pair[0], pair[1]

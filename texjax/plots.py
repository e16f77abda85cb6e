"""Figures for notebooks. They need the plots extra, and leave pyplot's state alone."""

import io
from collections.abc import Iterable, Mapping
from functools import cache
from typing import TYPE_CHECKING, cast

import numpy as np
from numpy.typing import ArrayLike

from texjax.errors import InputError, require

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from texjax.losses.cooccurrence import Palette
    from texjax.synthesis.fields import Field

_DPI = 100
_GAP, _TITLE = 8, 24  # pixels
_WIDEST = 1400


def plot_results(
    exemplar: ArrayLike | None, results: ArrayLike | Iterable[ArrayLike] | Mapping[str, ArrayLike]
) -> "Figure":
    """A Matplotlib figure of the exemplar beside its results, all at one scale.

    It is pixel for pixel unless a picture is over 1400 wide, and wraps into rows.

    Args:
        exemplar: An image, or None to leave it out.
        results: An image, a batch or list of them, or a dict of them by title.
    """
    titled = [] if exemplar is None else [("exemplar", exemplar)]
    if isinstance(results, Mapping):
        titled += results.items()
    else:
        batch = [results] if getattr(results, "ndim", None) == 3 else results
        titled += [("", image) for image in cast(Iterable[ArrayLike], batch)]
    if not titled:
        raise InputError("there is nothing to plot. Give an exemplar, or a result.")
    images = [_rgba(image) for _, image in titled]
    scale = min(_WIDEST / max(max(image.shape[:2]) for image in images), 1)
    sizes = scale * np.array([image.shape[1::-1] for image in images])

    corners, left, top, bottom = [], 0.0, float(_TITLE), 0.0
    for width, height in sizes:
        if left and left + width > _WIDEST:
            left, top = 0, bottom + _TITLE
        corners.append((left, top))
        left, bottom = left + width + _GAP, max(bottom, top + height)
    whole = np.max(corners + sizes, axis=0)

    figure = _figure_type()(figsize=tuple(whole / _DPI), dpi=_DPI)
    for (title, _), image, (left, top), size in zip(titled, images, corners, sizes, strict=True):
        axes = figure.add_axes((*np.divide((left, bottom - top - size[1]), whole), *size / whole))
        axes.imshow(image, interpolation="nearest" if scale == 1 else "antialiased")
        axes.set_title(str(title), loc="left", fontsize=10, pad=4)
        axes.set_axis_off()
    return figure


def plot_field(field: "Field | ArrayLike", exemplar: ArrayLike | None = None) -> "Figure":
    """Draw where each place is copied from, with the column as red and the row as green.

    Args:
        field: What `find_field` or `correspondences` gives.
        exemplar: With a `Field`, it is shown too, and so is what the field draws from it.
    """
    places = np.asarray(getattr(field, "coordinates", field))
    if places.ndim != 3 or places.shape[-1] != 2:
        raise InputError(f"a field is (rows, columns, 2), not {places.shape}.")
    rows, columns = np.moveaxis(places / places.max((0, 1)).clip(1), -1, 0)
    zoom = max(256 // max(rows.shape), 1)
    colours = np.dstack([columns, rows, 1 - (rows + columns) / 2]).repeat(zoom, 0).repeat(zoom, 1)
    results: dict[str, ArrayLike] = {"field": colours}
    if exemplar is not None and hasattr(field, "draw"):
        results["result"] = np.asarray(field.draw(np.asarray(exemplar)))
    return plot_results(exemplar, results)


def plot_snapshots(history: Mapping[str, ArrayLike]) -> "Figure":
    """Draw the pictures in the history of a `run` with `snapshots`, each under about its step."""
    if "images" not in history:
        raise InputError("this history has no pictures. Give run a number of snapshots.")
    images = np.asarray(history["images"])
    steps = max(np.size(values) for name, values in history.items() if name != "images")
    titles = (f"{n}: step {n * steps // len(images)}" for n in range(1, len(images) + 1))
    return plot_results(None, dict(zip(titles, images, strict=True)))


def plot_cooccurrence(matrix: ArrayLike, palette: "Palette") -> "Figure":
    """A Matplotlib figure of a matrix in percent, with the palette's colours along its axes.

    A generator's condition may be given too, and is averaged over its places.
    """
    colours, bins = _rgba(np.asarray(palette.centres)[None]), np.asarray(matrix)
    count = colours.shape[1]
    if bins.shape[-2:] != (count, count) and bins.shape[-1:] != (count**2,):
        raise InputError(f"a palette of {count} has a {count}x{count} matrix, not {bins.shape}.")
    percent = 100 * bins.reshape(-1, count, count).mean(0)

    figure = _figure_type()(figsize=(max(count / 2, 3),) * 2, dpi=_DPI)
    table = figure.add_axes((0.1, 0, 0.9, 0.9))
    table.imshow(percent, cmap="Blues", vmin=0, vmax=1.5 * percent.max())
    for (row, column), share in np.ndenumerate(percent):
        table.text(column, row, f"{share:.1f}", ha="center", va="center", fontsize=9)
    figure.add_axes((0.1, 0.91, 0.9, 0.09)).imshow(colours, aspect="auto")
    figure.add_axes((0, 0, 0.09, 0.9)).imshow(colours.swapaxes(0, 1), aspect="auto")
    for axes in figure.axes:
        axes.set_axis_off()
    return figure


def _rgba(image: ArrayLike) -> np.ndarray:
    pixels = np.asarray(image)
    if pixels.ndim != 3 or not pixels.size or pixels.shape[-1] > 4:
        raise InputError(f"an image is (height, width, 1 to 4 channels), not {pixels.shape}.")
    pixels = pixels / 255 if pixels.dtype == np.uint8 else pixels
    with_one = np.dstack([pixels.clip(0, 1), np.ones(pixels.shape[:2])])
    return with_one[..., [0, 1, 2, 3] if pixels.shape[-1] > 2 else [0, 0, 0, 1]]


@cache
def _figure_type() -> "type[Figure]":
    require("matplotlib", "plots", "plots need")
    from matplotlib.figure import Figure

    class Shown(Figure):
        """It shows itself in a notebook. JPEG keeps that small; `savefig` can be lossless."""

        def _repr_jpeg_(self) -> bytes:
            file = io.BytesIO()
            self.savefig(file, format="jpeg", pil_kwargs={"quality": 90, "subsampling": 0})
            return file.getvalue()

    return Shown

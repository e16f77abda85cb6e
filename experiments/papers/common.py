"""What the scripts share: their arguments, their textures, and their tables and figures."""

import argparse
import sys
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from PIL import Image, ImageDraw, ImageFont

import texjax

Options = argparse.Namespace
Row = dict[str, Any]

KEY = jax.random.key(0)

_GAP, _CAPTION = 4, 18
_MOST_BYTES = 240_000  # of a figure, unless that would spoil it


class Result(NamedTuple):
    table: list[Row]
    figure: Image.Image


class Size(NamedTuple):
    """A flag that takes a whole number."""

    usual: int
    tiny: int
    help: str
    least: int = 1


def run(
    name: str,
    about: str | None,
    parts: Sequence[Callable[[Options], Result]],
    sizes: Mapping[str, Size],
    arguments: Sequence[str] | None,
    *,
    tiny: Sequence[str],
    paths: Mapping[str, str] | None = None,
) -> dict[str, Result]:
    """Run a paper's parts, and write a table and a figure for each.

    `tiny` names the parts that --tiny runs. `paths` are flags that take a file, with their help.
    """
    known = {part.__name__: part for part in parts}
    parser = argparse.ArgumentParser(f"python -m experiments.papers.{name}", description=about)
    add = parser.add_argument
    add("textures", nargs="*", help="folders, pictures or examples' names; default: all examples")
    add("-o", "--output", type=Path, required=True, help="a folder for the tables and figures")
    add("--only", nargs="+", choices=known, help="the parts to run")
    add(
        "--tiny",
        action="store_true",
        help="the quicker parts, at sizes that only show that they run",
    )
    for flag, size in sizes.items():
        text = f"{size.help}; default: {size.usual}"
        add(f"--{flag}", type=partial(_count, size.least), metavar="N", help=text)
    for flag, text in (paths or {}).items():
        add(f"--{flag}", metavar="FILE", help=text)
    options = parser.parse_args(arguments)
    for flag, size in sizes.items():
        vars(options)[flag] = vars(options)[flag] or (size.tiny if options.tiny else size.usual)

    results = {}
    try:
        options.pictures = read_textures(options.textures or texjax.examples.NAMES)
        options.output.mkdir(parents=True, exist_ok=True)
        for part in options.only or (tiny if options.tiny else known):
            results[part] = table, figure = known[part](options)
            (options.output / f"{name}-{part}.md").write_text(markdown(table), "utf-8")
            _save(figure, options.output / f"{name}-{part}.jpg")
            print(f"{part}\n\n{markdown(table)}", flush=True)
    except (texjax.InputError, texjax.DivergedError, OSError) as error:
        parser.error(str(error))
    return results


def _count(least: int, text: str) -> int:
    if not text.isdecimal() or int(text) < least:
        raise argparse.ArgumentTypeError(f"give a whole number, {least} or more, not {text}")
    return int(text)


def _save(figure: Image.Image, path: Path) -> None:
    for quality in 90, 85, 80, 75:
        figure.save(path, quality=quality, optimize=True)
        if path.stat().st_size <= _MOST_BYTES:
            return


def read_textures(sources: Sequence[str]) -> dict[str, np.ndarray]:
    """Whatever in a folder is not a picture is skipped."""
    pictures = {}
    for source in sources:
        shipped = source in texjax.examples.NAMES and not Path(source).exists()
        path = texjax.examples.path(source) if shipped else Path(source)
        if not path.exists():
            raise texjax.InputError(
                f"there is no folder or picture at {source}. Give one, or any of the examples: "
                f"{', '.join(texjax.examples.NAMES)}."
            )
        for file in sorted(path.iterdir()) if path.is_dir() else [path]:
            try:
                pictures[str(file) if file.stem in pictures else file.stem] = read_rgb(file)
            except texjax.InputError as error:
                if file == path:
                    raise
                print(f"skipped: {error}", file=sys.stderr)
    if not pictures:
        raise texjax.InputError(f"{' and '.join(sources)} has no pictures. Give another folder.")
    return pictures


def read_rgb(path: str | Path) -> np.ndarray:
    image = np.asarray(texjax.read_image(path))
    return image[..., [0, 1, 2] if image.shape[-1] > 2 else [0, 0, 0]]


def squares(options: Options, side: int | None = None) -> dict[str, np.ndarray]:
    """Each texture's middle square at one size, so that all share their compiled code."""
    pictures = list(options.pictures.items())[: 1 if options.tiny else None]
    return {name: square(picture, side or options.side) for name, picture in pictures}


def square(image: Any, side: int) -> np.ndarray:
    least = min(image.shape[:2])
    top, left = ((length - least) // 2 for length in image.shape[:2])
    middle = as_pillow(image[top : top + least, left : left + least])
    return np.asarray(middle.resize((side, side), Image.Resampling.LANCZOS), np.float32) / 255


def ablate(
    methods: Mapping[str, texjax.Method],
    exemplar: np.ndarray,
    shape: tuple[int, int],
    backbone: texjax.Backbone,
    start: np.ndarray | None = None,
) -> dict[str, np.ndarray]:
    """Methods that differ only in their weights, as one `vmap` over those."""

    def run(method: texjax.Method) -> jax.Array:
        return method.run(KEY, exemplar, shape, backbone=backbone, start=start)[0]

    weights = jax.tree.map(lambda *leaves: np.stack(leaves), *methods.values())
    return dict(zip(methods, np.asarray(jax.vmap(run)(weights)), strict=True))


def as_pillow(image: Any) -> Image.Image:
    rgb = np.broadcast_to(np.asarray(image), (*image.shape[:2], 3))
    return Image.fromarray(np.rint(255 * rgb.clip(0, 1)).astype(np.uint8))


def means(rows: Sequence[Row], *keys: str) -> list[Row]:
    """One row for each value of `keys`, with the means of the columns that hold floats."""
    groups: dict[tuple, list[Row]] = {}
    for row in rows:
        groups.setdefault(tuple(row[key] for key in keys), []).append(row)
    return [
        {
            name: value if name in keys else np.mean([row[name] for row in group])
            for name, value in group[0].items()
            if name in keys or isinstance(value, float | np.floating)
        }
        for group in groups.values()
    ]


def with_means(rows: list[Row], *keys: str) -> list[Row]:
    """The rows, and below them the means over several textures."""
    several = len({row["Texture"] for row in rows}) > 1
    return rows + [{"Texture": "mean"} | row for row in means(rows, *keys) if several]


def markdown(rows: Sequence[Row]) -> str:
    def cell(value: Any) -> str:
        return (
            f"{float(f'{value:.3g}'):g}" if isinstance(value, float | np.floating) else str(value)
        )

    names = list(dict.fromkeys(name for row in rows for name in row))
    lines = [names, ["---"] * len(names), *([cell(row.get(n, "")) for n in names] for row in rows)]
    return "".join(f"| {' | '.join(line)} |\n" for line in lines)


def sheet(rows: Sequence[Mapping[str, Any]]) -> Image.Image:
    """Rows of pictures at their own sizes, each under its caption."""
    font = ImageFont.load_default(12)
    widths = [0] * max(map(len, rows))
    for row in rows:
        for column, (caption, image) in enumerate(row.items()):
            widths[column] = max(widths[column], image.shape[1], round(font.getlength(caption)))
    lefts = np.cumsum([0, *np.add(widths, _GAP)])
    tops = np.cumsum([0, *(_CAPTION + max(map(len, row.values())) + _GAP for row in rows)])
    page = Image.new("RGB", (lefts[-1] - _GAP, tops[-1] - _GAP), "white")
    for top, row in zip(tops, rows, strict=False):
        for left, (caption, image) in zip(lefts, row.items(), strict=False):
            ImageDraw.Draw(page).text((left, top + 2), caption, "black", font)
            page.paste(as_pillow(image), (left, top + _CAPTION))
    return page


def plot(rows: Sequence[Row], x: str, ys: Sequence[str], by: str, log: bool = False) -> Image.Image:
    """A panel for each of the columns `ys` against `x`, with a line for each value of `by`."""
    figure = Figure((4.2 * len(ys), 3.2), layout="constrained")
    for axes, y in zip(figure.subplots(1, len(ys), squeeze=False)[0], ys, strict=True):
        for label in dict.fromkeys(row[by] for row in rows):
            points = sorted((row[x], row[y]) for row in rows if row[by] == label)
            axes.plot(*zip(*points, strict=True), "o-", markersize=3, label=label)
        axes.set(xlabel=x, ylabel=y, xscale="log" if log else "linear")
    figure.axes[0].legend(fontsize=8)
    (canvas := FigureCanvasAgg(figure)).draw()
    return Image.fromarray(np.asarray(canvas.buffer_rgba())[..., :3])


def stacked(*figures: Image.Image) -> Image.Image:
    tops = np.cumsum([0, *(figure.height + _GAP for figure in figures)])
    page = Image.new("RGB", (max(figure.width for figure in figures), tops[-1] - _GAP), "white")
    for top, figure in zip(tops, figures, strict=False):
        page.paste(figure, (0, top))
    return page

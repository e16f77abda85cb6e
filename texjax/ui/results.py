"""Results as the page shows them: their pictures, and links that save them."""

import zipfile
from collections.abc import Sequence
from html import escape
from pathlib import Path
from typing import NamedTuple

from texjax.ui.files import ServedFiles
from texjax.ui.lighting import lit_figure

Repeats = tuple[int, int]  # how often a tile is laid down, and across


class Result(NamedTuple):
    path: Path  # the main file
    html: str


def pictures(
    files: ServedFiles, paths: Sequence[Path], caption: str, repeats: Repeats = (1, 1)
) -> Result:
    """From the files of a picture and of any maps."""
    (colour, *maps), (rows, columns) = paths, repeats
    shown = files.viewable(colour)
    html = save_links(files, *([_zipped(paths)] if maps else []), colour)
    lit = lit_figure(files, paths, (rows > 1, columns > 1))
    html += f'<div class="views">{figure(shown, caption, "result")}{lit}</div>'
    if rows * columns > 1:
        tiles = f'<img src="{shown}" alt="">' * (rows * columns)
        html += (
            f'<figure><div class="tiles" style="--columns: {columns}">{tiles}</div>'
            f"<figcaption>Laid {columns}x{rows}, to show any seam</figcaption></figure>"
        )
    each = (
        f"<div>{figure(files.viewable(path), '', 'map')}{save_links(files, path)}</div>"
        for path in maps
    )
    return Result(colour, f'{html}<div class="maps">{"".join(each)}</div>')


def figure(address: str, caption: str, kind: str) -> str:
    picture = f'<a href="{address}" target="_blank"><img src="{address}" alt="The {kind}"></a>'
    return f'<figure class="{kind}">{picture}<figcaption>{escape(caption)}</figcaption></figure>'


def save_link(address: str, name: str) -> str:
    return f'<a class="save" href="{address}" download="{escape(name)}">Save {escape(name)}</a>'


def save_links(files: ServedFiles, *paths: Path) -> str:
    links = (save_link(files.address(path), path.name) for path in paths)
    return f'<div class="tools">{"".join(links)}</div>'


def _zipped(paths: Sequence[Path]) -> Path:
    path = paths[0].with_suffix(".zip")
    with zipfile.ZipFile(path, "w") as archive:
        for file in paths:
            archive.write(file, file.name)
    return path

"""Explore's choices as HTML: the generators, the spots on an exemplar, and the matrix."""

from functools import lru_cache
from html import escape
from pathlib import Path

import numpy as np

from texjax.training.conditions import SPOT
from texjax.ui.choices import Bin, Choices, Session, load
from texjax.ui.files import ServedFiles
from texjax.ui.results import save_link

# page.css draws the brush's strokes through this filter: a white line with a black edge.
OUTLINE = """
<svg width="0" height="0" style="position: absolute"><filter id="outline">
  <feMorphology in="SourceAlpha" operator="dilate" radius="1" result="edge"/>
  <feMorphology in="SourceAlpha" operator="erode" radius="2" result="inside"/>
  <feComposite in="SourceGraphic" in2="edge"/>
  <feComposite in2="inside" operator="out"/>
</filter></svg>
"""

_PRESETS = {
    "fast": "texjax's own design",
    "small": "the paper's method, small",
    "paper": "the paper's networks",
}


def generators(files: ServedFiles, session: Session) -> str:
    """A button for each."""
    return "".join(
        f'<button data-number="{number}" aria-pressed="{str(each is session.open).lower()}">'
        f'<img src="{_exemplar_address(files, each.run)}" alt=""><b>{escape(each.name)}</b>'
        f"<small>{_PRESETS[load(each.run).model.preset]}</small></button>"
        for number, each in enumerate(session.generators)
    )


def save_links(files: ServedFiles, choices: Choices, texture: str) -> str:
    """For the texture at this address, and for a generator that was trained here."""
    links, run = save_link(texture, "explored.png"), Path(choices.run)
    if run.is_relative_to(files.served):
        links += save_link(files.address(run), run.name)
    return f'<div class="tools">{links}</div>'


def exemplar(files: ServedFiles, choices: Choices) -> str:
    """With the square that is measured around each spot."""
    sides = np.array(load(choices.run).exemplar.shape[1::-1])
    size = np.minimum(SPOT, sides) / sides
    squares = ""
    for name, spot in choices.spots.items():
        left, top = np.clip(spot / sides - size / 2, 0, 1 - size)
        style = f"left:{left:%};top:{top:%};width:{size[0]:%};height:{size[1]:%}"
        squares += f'<span style="{style}"><b>{name}</b></span>'
    address = _exemplar_address(files, choices.run)
    return f'<button><img src="{address}" alt="The exemplar">{squares}</button>'


def matrix(choices: Choices, condition: np.ndarray) -> str:
    """The bins in the chosen one's region, with the palette's colours along the axes."""
    heads, weights = _swatches(choices), choices.region(choices.chosen).ravel() + 1e-6
    bins = np.average(condition.reshape(len(weights), len(heads), -1), axis=0, weights=weights)
    cells = ["<span></span>", *heads]
    for row, shares in enumerate(bins):
        cells.append(heads[row])
        for column, share in enumerate(shares):
            pair = min(row, column), max(row, column)
            cells.append(
                f'<button data-row="{row}" data-column="{column}" '
                f'aria-pressed="{str(pair == choices.chosen).lower()}" '
                f'style="--strength:{np.sqrt(share / bins.max()):.0%}">{100 * share:.1f}'
                f"<small>{_factor(choices, pair)}</small></button>"
            )
    return f'<div class="bins" style="--count:{len(heads)}">{"".join(cells)}</div>'


def changes(choices: Choices) -> str:
    """A button for each bin that is changed or chosen, which says where it is changed."""
    swatches, buttons = _swatches(choices), ""
    for pair in sorted({choices.chosen, *choices.doublings}):
        factor, chosen = _factor(choices, pair), pair == choices.chosen
        where = "under its brush" if choices.strokes_of(pair) else "everywhere"
        if factor or chosen:
            buttons += (
                f'<button data-row="{pair[0]}" data-column="{pair[1]}" '
                f'aria-pressed="{str(chosen).lower()}">{swatches[pair[0]]}{swatches[pair[1]]} '
                f"{factor or 'unchanged'} {where}</button>"
            )
    return f'<div class="tools">{buttons}</div>'


def _factor(choices: Choices, pair: Bin) -> str:
    doublings = choices.doublings.get(pair)
    return f"×{2**doublings:.2g}" if doublings else ""


def _swatches(choices: Choices) -> list[str]:
    levels = np.round(255 * np.clip(load(choices.run).palette.centres, 0, 1)).astype(int)
    return [
        '<i style="background:rgb({},{},{})"></i>'.format(*np.broadcast_to(level, 3))
        for level in levels
    ]


@lru_cache(32)
def _exemplar_address(files: ServedFiles, run: str) -> str:
    return files.show(load(run).exemplar)

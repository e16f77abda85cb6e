"""What has been chosen in Explore, the condition that it gives a cooc generator, and its HTML."""

from dataclasses import dataclass, field, replace
from functools import lru_cache
from html import escape
from pathlib import Path

import jax
import numpy as np

import texjax
from texjax.errors import InputError
from texjax.models.cooc import STRIDE
from texjax.training.conditions import SPOT, at_spot, extreme_spots
from texjax.ui.components import Strokes, drawn
from texjax.ui.results import ServedFiles, save_link

Bin = tuple[int, int]  # two of the palette's colours, the darker first

SHAPE = 384, 384  # a slow CPU draws this within a second

_CELLS = SHAPE[0] // STRIDE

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


@lru_cache(8)
def load(run: str) -> texjax.Generator:
    generator = texjax.load_generator(run)
    if generator.model.name != "cooc":
        raise InputError(f"{run} is {generator.model.name}, and only cooc can be explored.")
    return generator


def layer_of(pair: Bin) -> str:
    """Name a bin's own layer of the brush."""
    return "{},{}".format(*pair)


@dataclass(frozen=True, eq=False)
class Choices:
    """A generator, two spots on its exemplar, and how far and where each bin is changed."""

    run: str
    spots: dict[str, tuple[int, int]]
    mix: float = 0.5  # from spot A to spot B
    chosen: Bin = (0, 0)  # the one that the slider and the brush are for
    doublings: dict[Bin, float] = field(default_factory=dict)
    strokes: Strokes = field(default_factory=list)

    @classmethod
    def of(cls, run: str) -> "Choices":
        return cls(run, dict(zip("AB", extreme_spots(load(run)), strict=True)))

    @property
    def name(self) -> str:
        return Path(self.run).absolute().name.removesuffix(".safetensors")

    def strokes_of(self, pair: Bin) -> Strokes:
        return [stroke for stroke in self.strokes if stroke["layer"] == layer_of(pair)]

    def region(self, pair: Bin) -> np.ndarray:
        """Measure how much of each cell is under the bin's strokes. With none, all of it is."""
        if not (strokes := self.strokes_of(pair)):
            return np.ones((_CELLS, _CELLS), np.float32)
        return drawn(strokes, SHAPE)[..., 3].reshape(_CELLS, STRIDE, _CELLS, STRIDE).mean((1, 3))

    def condition(self) -> jax.Array:
        """Mix the two spots' conditions, and change each bin in its own region."""
        start, end = (at_spot(load(self.run), *spot) for spot in self.spots.values())
        condition = texjax.mix_conditions(start, end, np.full((_CELLS, _CELLS), self.mix))
        for pair, doublings in sorted(self.doublings.items()):
            if doublings:
                region = self.region(pair)
                condition = texjax.edit_bin(condition, *pair, 2.0**doublings, region=region)
        return condition


@dataclass(frozen=True, eq=False)
class Session:
    """The generators that one browser tab has, each with its own choices, and which is open."""

    generators: tuple[Choices, ...]
    number: int = 0

    @property
    def open(self) -> Choices:
        return self.generators[self.number]

    def opening(self, run: str) -> "Session":
        runs = [each.run for each in self.generators]
        if run in runs:
            return replace(self, number=runs.index(run))
        return Session((*self.generators, Choices.of(run)), len(runs))

    def with_open(self, choices: Choices) -> "Session":
        generators = (choices if each is self.open else each for each in self.generators)
        return replace(self, generators=tuple(generators))


def generator_buttons(files: ServedFiles, session: Session) -> str:
    """Show a button for each generator."""
    return "".join(
        f'<button data-number="{number}" aria-pressed="{str(each is session.open).lower()}">'
        f'<img src="{_exemplar_address(files, each.run)}" alt=""><b>{escape(each.name)}</b>'
        f"<small>{_PRESETS[load(each.run).model.preset]}</small></button>"
        for number, each in enumerate(session.generators)
    )


def download_links(files: ServedFiles, choices: Choices, texture: str) -> str:
    """Link to the texture at this address, and to a generator that was trained here."""
    links, run = save_link(texture, "explored.png"), Path(choices.run)
    if run.is_relative_to(files.served):
        links += save_link(files.address(run), run.name)
    return f'<div class="tools">{links}</div>'


def exemplar_with_spots(files: ServedFiles, choices: Choices) -> str:
    """Show the exemplar, with the square that is measured around each spot."""
    sides = np.array(load(choices.run).exemplar.shape[1::-1])
    size = np.minimum(SPOT, sides) / sides
    squares = ""
    for name, spot in choices.spots.items():
        left, top = np.clip(spot / sides - size / 2, 0, 1 - size)
        style = f"left:{left:%};top:{top:%};width:{size[0]:%};height:{size[1]:%}"
        squares += f'<span style="{style}"><b>{name}</b></span>'
    address = _exemplar_address(files, choices.run)
    return f'<button><img src="{address}" alt="The exemplar">{squares}</button>'


def bin_buttons(choices: Choices, condition: np.ndarray) -> str:
    """Show the bins in the chosen one's region, with the palette's colours along the axes."""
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


def change_buttons(choices: Choices) -> str:
    """Show a button for each bin that is changed or chosen, which says where it is changed."""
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

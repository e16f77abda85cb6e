"""What has been chosen in Explore, and the condition that it gives a cooc generator."""

from dataclasses import dataclass, field, replace
from functools import lru_cache
from pathlib import Path

import jax
import numpy as np

import texjax
from texjax.errors import InputError
from texjax.training.conditions import at_spot, extreme_spots
from texjax.training.cooc import STRIDE
from texjax.ui.brush import Strokes, drawn

Bin = tuple[int, int]  # two of the palette's colours, the darker first

SHAPE = 384, 384  # a slow CPU draws this within a second

_CELLS = SHAPE[0] // STRIDE


@lru_cache(8)
def load(run: str) -> texjax.Generator:
    generator = texjax.load_generator(run)
    if generator.model.name != "cooc":
        raise InputError(f"{run} is {generator.model.name}, and only cooc can be explored.")
    return generator


def layer_of(pair: Bin) -> str:
    """Each bin has its own layer of the brush."""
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
        """How much of each cell is under the bin's strokes. With none, it is all of them."""
        if not (strokes := self.strokes_of(pair)):
            return np.ones((_CELLS, _CELLS), np.float32)
        return drawn(strokes, SHAPE)[..., 3].reshape(_CELLS, STRIDE, _CELLS, STRIDE).mean((1, 3))

    def condition(self) -> jax.Array:
        """Between the two spots, with each bin changed in its own region."""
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

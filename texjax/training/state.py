"""The arrays of a training run: constants, training data, examples, and the state between steps."""

from typing import NamedTuple, TypedDict

from jaxtyping import Array

from texjax.arrays import Tree
from texjax.losses.grain import Grain
from texjax.networks.backbone import Backbone


class Constants(TypedDict, total=False):
    """Precomputed from the exemplar, and stored under these keys. A model has those it needs."""

    exemplar: Array  # in 8 bits
    guides: Array  # of each copy of the exemplar, at every fourth pixel
    mean: Array  # of the pixels
    deviation: Array
    axes: Array  # their principal ones
    # The fast presets
    basis: Array  # from a cell's pixels to its sketch
    sketches: Array  # at the same places as `guides`
    phases: Array  # there, of the lattice's sinusoids
    frequencies: Array
    heights: Array  # their amplitudes
    gains: Array  # for each channel of a sketch
    prices: dict[str, Array]  # each layer's dual potentials
    # cooc
    centres: Array  # the palette
    deviations: Array
    tensor: Array  # the exemplar's, at every 16th pixel
    usual: Array  # the mean and the deviation of its square root
    range: Array
    # expand
    middle: Array  # the mean and the deviation of the pixels
    contrast: Array
    strength: Array  # of the edges
    unevenness: Array  # from 0, for a stationary texture, to 1


class TrainingData(TypedDict, total=False):
    """What examples are cut from, and what the loss terms compare with. It isn't stored."""

    pixels: Array
    backbone: Backbone
    features: dict[str, Array]  # the backbone's, of each copy of the exemplar
    corners: Array  # of the crops that may be taken
    tensors: Array  # the co-occurrences of each of those
    maps: Array  # the guide at every pixel
    grain: Grain
    sketches: Array  # drawn from noise, beside their guides
    places: Array  # in the exemplar, of each cell of those guides


class Weights(NamedTuple):
    """All that sampling needs."""

    params: Tree
    statistics: Tree  # of any batch norms
    constants: Constants


class State(NamedTuple):
    """A run between two steps. The trees have a "generator", and a discriminator as "critic"."""

    step: Array
    params: dict[str, Tree]
    statistics: dict[str, Tree]  # of batch norms, and of any loss term that keeps some
    optimiser: dict[str, Tree]
    average: Tree  # of the generator's parameters over recent steps
    constants: Constants
    lessons: TrainingData

    @property
    def weights(self) -> Weights:
        """Those to sample with: the running average's."""
        return Weights(self.average, self.statistics["generator"], self.constants)


class Example(NamedTuple):
    """A training pair, or with a leading axis a batch of them."""

    inputs: Array  # the generator's
    real: Array  # a crop of the exemplar, in the networks' range
    condition: Tree = None  # what the discriminator is told with the fake
    real_condition: Tree = None
    aligned: Tree = None  # 1 where the generator is to reconstruct `real`, and otherwise 0

"""What a model is put together from, as BlackJAX's algorithms are.

A preset is a function from its settings to `Parts`: networks, a batch sampler and named loss terms.
"""

from collections.abc import Callable
from typing import NamedTuple

import flax.linen as nn
import optax
from jaxtyping import Array, PRNGKeyArray

from texjax.arrays import Pixels, Shape, Tree
from texjax.networks.backbone import Backbone
from texjax.networks.layers import DiscriminatorOutput
from texjax.training.blocks import Geometry
from texjax.training.state import Constants, Example, State, TrainingData


class Forward(NamedTuple):
    """A step's pass through the generator, which is what a loss term sees."""

    state: State
    batch: Example
    keys: Array  # one for each example
    fake: Array  # in the networks' range
    images: Array  # the same in 0..1
    # The rest is there if a discriminator is. Each side's loss sees the other side as a constant.
    d_params: Tree = None
    discriminate: Callable[[Tree, Array, Tree], DiscriminatorOutput] = NotImplemented
    d_real: DiscriminatorOutput = NotImplemented
    d_fake: DiscriminatorOutput = NotImplemented  # D(fake), whose gradient goes to D
    g_fake: DiscriminatorOutput = NotImplemented  # D(fake), whose gradient goes to the generator


class LossTerm(NamedTuple):
    """A named part of the one sum that both networks lower.

    `loss` is a mean over the batch. With a weight of 0 it is never called. A term with running
    statistics has `first_statistics`, finds them in the state under its name, and gives the next
    ones beside its value.
    """

    name: str
    weight: float
    loss: Callable[[Forward], Tree]
    needs_backbone: bool = False
    first_statistics: Callable[[TrainingData], Tree] | None = None

    @property
    def off(self) -> bool:
        """Whether its weight is known to be 0. A traced one isn't."""
        return not isinstance(self.weight, Array) and self.weight == 0


class BatchSampler(NamedTuple):
    """Prepares the training data once, and cuts the example with a given number from it."""

    prepare: Callable[[PRNGKeyArray, Array, Constants], TrainingData]
    example: Callable[[PRNGKeyArray, State, Array], Example]


class Conditioning(NamedTuple):
    """The guide of a result: a random one, and the checks and encoding of a caller's."""

    random: Callable[[PRNGKeyArray, Constants, Shape], Pixels | None]
    read: Callable[[Constants, object, Shape], Array | None]
    resize: Callable[..., Pixels] | None = None  # before `read`, with the generator to call


class Parts(NamedTuple):
    """All that differs between models. `_replace` makes a variant."""

    generator: Callable[[Constants], nn.Module]
    optimiser: optax.GradientTransformation
    sampler: BatchSampler
    terms: tuple[LossTerm, ...]
    geometry: Geometry
    conditioning: Conditioning
    inputs: Callable[..., Array]  # the generator's, from (constants, noise, guide, shape)
    smallest_exemplar: int  # its side
    largest_exemplar: int  # the side of the area that `train` shrinks a larger one to
    precompute: Callable[[PRNGKeyArray, Array, object], Constants] = lambda *_: Constants()
    # How the networks are called: on (cells, train), and on (images, condition, train).
    generate: Callable[[nn.Module, Array, bool], Array] = lambda network, cells, _: network(cells)
    discriminator: nn.Module | None = None
    discriminate: Callable[[nn.Module, Array, Tree, bool], DiscriminatorOutput] = (
        lambda network, images, condition, _: network(images, condition)
    )
    discriminator_optimiser: optax.GradientTransformation | None = None  # if it has its own
    # If a term needs a backbone: what to keep of its features of the exemplar.
    features: Callable[[Backbone, Array], dict[str, Array]] | None = None
    to_image: Callable[[Constants, Array], Array] = lambda _, fake: (fake + 1) / 2
    averaging: float = 0.0  # the decay of the generator's running average

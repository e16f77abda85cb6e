"""What a loss term sees of a run, and the terms that several models share.

A term is a function of `Forward`, which holds the state, the batch and both networks' outputs.
"""

import math
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax
from jaxtyping import Array, Float

from texjax.arrays import Tree
from texjax.losses.guided_correspondence import GuideMaps
from texjax.models.canvas import Constants
from texjax.networks.layers import DiscriminatorOutput
from texjax.neural.correspondence import Patches, correspondence_loss
from texjax.neural.objective import features_at
from texjax.ops.blocks import count_patches
from texjax.ops.sharding import varying_like

Elementwise = Callable[[Array], Array]

# What examples are cut from, and what the loss terms compare with. It isn't stored. A model that
# needs a backbone has that as "backbone", and what it gives for the exemplar as "features".
TrainingData = dict[str, Tree]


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
    data: TrainingData

    @property
    def weights(self) -> Weights:
        """Give the weights to sample with, which are the running average's."""
        return Weights(self.average, self.statistics["generator"], self.constants)


class Example(NamedTuple):
    """A training pair, or with a leading axis a batch of them."""

    inputs: Array  # the generator's
    real: Array  # a crop of the exemplar, in the networks' range
    condition: Tree = None  # what the discriminator is told with the fake
    real_condition: Tree = None
    aligned: Tree = None  # 1 where the generator is to reconstruct `real`, and otherwise 0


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
    shared: Tree = None  # what a model's `shared` has worked out for several terms


class LossTerm(NamedTuple):
    """A named part of the one sum that both networks lower.

    `loss` is a mean over the batch. With a weight of 0 it is never called. A term with running
    statistics has `first_statistics`, finds them in the state under its name, and gives the next
    ones beside its value.
    """

    name: str
    weight: float | Array
    loss: Callable[[Forward], Tree]
    needs_backbone: bool = False
    first_statistics: Callable[[TrainingData], Tree] | None = None

    @property
    def off(self) -> bool:
        """Say whether its weight is a plain 0. One that is an array is always computed."""
        return isinstance(self.weight, float | int) and self.weight == 0


def adversarial_terms(d_loss: Elementwise, g_loss: Elementwise) -> tuple[LossTerm, LossTerm]:
    """Make the discriminator's E f(−D(real)) + E f(D(fake)), and the generator's E g(−D(fake)).

    Softplus for both gives the non-saturating loss, and the identity the Wasserstein loss.
    """

    def mean(loss: Elementwise, maps: list[Array], sign: int) -> Array:
        return jnp.mean(jnp.stack([jnp.mean(loss(sign * scores)) for scores in maps]))

    def discriminator(forward: Forward) -> Array:
        return mean(d_loss, forward.d_real.scores, -1) + mean(d_loss, forward.d_fake.scores, 1)

    def generator(forward: Forward) -> Array:
        return mean(g_loss, forward.g_fake.scores, -1)

    return LossTerm("critic", 1.0, discriminator), LossTerm("adversarial", 1.0, generator)


def r1_penalty(forward: Forward) -> Array:
    """Penalise half the square of D's slope at real pictures (Mescheder et al., 2018)."""
    real, conditions = forward.batch.real, forward.batch.real_condition

    def penalty(params: Tree) -> Array:
        def score(images: Array) -> Array:
            scores = forward.discriminate(params, images, conditions).scores
            return jnp.sum(jnp.stack([each.mean((1, 2, 3)) for each in scores]))

        return jnp.sum(jax.grad(score)(real) ** 2) / (2 * len(real))

    return occasionally(forward.state.step, 8, penalty, forward.d_params)


def l1(forward: Forward) -> Float[Array, ""]:
    """Measure the mean distance from the fakes to the real crops."""
    return jnp.mean(abs(forward.fake - forward.batch.real))


def correspondence(
    data: TrainingData, images: Array, kinds: tuple[Patches, ...], guides: Mapping[str, GuideMaps]
) -> Float[Array, ""]:
    """Average `correspondence_loss` over a batch. A guide's target has a map for each image.

    A layer at which a crop has no patch is left out.
    """
    crop, exemplar = images.shape[1:], {k: data["features"][k.layer].shape for k in kinds}
    kinds = tuple(on_crops(k, exemplar[k], crop) for k in kinds if k.count(crop))
    layers = tuple(kind.layer for kind in kinds)

    def loss(image: Array, targets: Tree) -> Array:
        ours, theirs = features_at(data["backbone"], image, layers, "reflect"), data["features"]
        maps = {name: GuideMaps(guides[name].source, each) for name, each in targets.items()}
        losses = (correspondence_loss(ours[k.layer], k, theirs[k.layer], maps) for k in kinds)
        return sum(losses, jnp.float32(0))

    return jnp.mean(jax.vmap(loss)(images, {name: maps.target for name, maps in guides.items()}))


def on_crops(patches: Patches, source: tuple[int, ...], crop: tuple[int, ...]) -> Patches:
    """Scale the occurrence penalty to suit a crop of this shape.

    The paper divides a source patch's count of matches by the mean count, ω = n_target / n_source.
    For a small crop, ω is far below 1, and a single match would cost more than any distance. So ω
    is at least 1 here. `source` is the shape of the features, (copies, h, w, c).
    """
    sources = source[0] * math.prod(count_patches(source[1:], patches.size, patches.stride))
    return replace(patches, occurrence=patches.occurrence * min(patches.count(crop) / sources, 1))


def occasionally(step: Array, period: int, loss: Callable[[Tree], Array], argument: Tree) -> Array:
    """Return `period * loss(argument)` on one step in `period`, and 0 at no cost on the others.

    This is lazy regularisation (Karras et al., 2020).
    """
    return period * only_if(step % period == 0, loss, argument)


def only_if(wanted: Array, loss: Callable[[Tree], Array], argument: Tree) -> Array:
    """Return `loss(argument)`, or 0 at no cost. Only `argument` has a gradient."""

    def nothing(tree: Tree) -> tuple[Array, Tree]:
        return varying_like((jnp.float32(0), optax.tree.zeros_like(tree)), *jax.tree.leaves(tree))

    fixed = jax.lax.stop_gradient(argument)
    value, gradient = jax.lax.cond(wanted, jax.value_and_grad(loss), nothing, fixed)
    return value + optax.tree.vdot(gradient, optax.tree.sub(argument, fixed))


def feature_pairs(forward: Forward) -> list[tuple[Array, Array]]:
    """Pair the discriminator's features of fake and real, which stand in for a backbone's."""
    real = jax.lax.stop_gradient(forward.d_real.features)
    return list(zip(forward.g_fake.features, real, strict=True))

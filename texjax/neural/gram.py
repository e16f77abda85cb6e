"""Gram-matrix synthesis (Gatys et al., 2015): change noise until its features match on average.

The `fast` preset goes from coarse to fine, and adds terms on the pixels that stop speckle.
"""

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import partial
from itertools import pairwise

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial
from jaxtyping import Array, Float, PRNGKeyArray

from texjax.arrays import Shape, scaled
from texjax.losses.checks import relative_to
from texjax.losses.gram import grain_loss, gram_matrix, measure_grain
from texjax.losses.sliced_wasserstein import colour_loss, colour_quantiles
from texjax.networks.backbone import Backbone
from texjax.neural.objective import PIXELS, VGG_LAYERS, Measure, Term, layer_stride, measured
from texjax.neural.optimiser import LBFGS
from texjax.neural.problem import RIM, History, Problem, Scale, Window
from texjax.neural.texture_loss import gram
from texjax.ops.driver import Driver
from texjax.ops.fourier import spot_noise
from texjax.ops.grids import grid
from texjax.ops.pyramid import halve, resize
from texjax.patch.field import Result

POOLS = ("pool1", "pool2", "pool3", "pool4")
_SMALLEST_SIDE = 48  # of an image that has enough features at the deepest layer
_WARM_UP_STEPS = 100
_WARM_UP_SPEED = 8  # how many of those steps, which run no network, take as long as one that does

# Makes a preset's terms from a backbone, one exemplar and the result's shape at some scale, that
# scale's factor, and any layers that the caller chose.
TermMaker = Callable[[Backbone, Array, Shape, float, tuple[str, ...] | None], list[Term]]


@dataclass(frozen=True)
class FromNoise:
    """Optimises noise by L-BFGS until it has the exemplar's statistics, or several's mean."""

    measure: TermMaker
    history: int  # of L-BFGS
    padding: str
    steps: tuple[int, int, int] = (0, 0, 0)  # by default: at the first scale, any between, the last
    margin: float = 0.0  # the share of each side that is made and cropped away
    noise: float | None = None  # its deviation, if not a tenth of the exemplar's
    detail: float = 0.0  # how much of a finer scale's new frequencies is filled with noise
    warm_up: TermMaker | None = None  # the terms of a start that is better than noise, at half size

    def solve(self, problem: Problem, key: PRNGKeyArray, driver: Driver) -> tuple[Result, History]:
        """Fill the canvas. The warm-up lacks the caller's terms, and is not in the history."""
        shape, start, optimiser = problem.canvas.shape, problem.start, LBFGS(history=self.history)
        height, width = (max(side, _SMALLEST_SIDE) for side in scaled(shape, 1 + self.margin))
        size = shape if problem.canvas.tile or start is not None else (height, width)
        problem = problem._replace(canvas=problem.canvas._replace(shape=size))
        scales = self.scales(problem)
        for number, (coarse, fine) in enumerate(pairwise(scales), 1) if self.detail else ():
            sizes = size, coarse.shape, fine.shape
            noise = _detail(jax.random.fold_in(key, number), problem.pictures, *sizes)
            scales[number] = fine._replace(noise=self.detail * noise)
        if start is None and self.warm_up is not None:
            first = self._scale(problem, self.warm_up, 0.5, _WARM_UP_STEPS)
            works = first.work / _WARM_UP_SPEED, sum(scale.work for scale in scales)
            (warming, driver), start = driver.split(works), self._start(key, problem, first.shape)
            plain = problem._replace(extra_terms=(), optimiser=None)
            start, _ = plain.optimise(key, start, [first], optimiser, warming)
        elif start is None:
            start = self._start(key, problem, scales[0].shape)
        image, history = problem.optimise(key, start, scales, optimiser, driver)
        top, left = ((made - asked) // 2 for made, asked in zip(size, shape, strict=True))
        return Result(image[top : top + shape[0], left : left + shape[1]]), history

    def scales(self, problem: Problem) -> list[Scale]:
        """List the scales from coarse to fine, less any at which a picture would be too small."""
        sides = (side for one in problem.pictures for side in one.shape[:2])
        shortest = min(*problem.canvas.shape, *sides)
        factors = [f for f in problem.factors if f == 1 or shortest * f >= _SMALLEST_SIDE]

        def steps(factor: float) -> int:
            # The first scale lays out the shapes, and the others only have to sharpen them.
            if problem.steps is not None:
                return round(problem.steps * (1 - math.log2(factor)))
            first, between, last = self.steps
            return first if factor == factors[0] else last if factor == 1 else between

        return [self._scale(problem, self.measure, factor, steps(factor)) for factor in factors]

    def _scale(self, problem: Problem, measure: TermMaker, factor: float, steps: int) -> Scale:
        backbone, layers, pictures = problem.backbone, problem.layers, problem.pictures
        shape = scaled(problem.canvas.shape, factor)
        # Where no pooling drops a row, the network's own padding closes the edges at no cost.
        stride = max([8, *(layer_stride(layer) for layer in layers or () if layer in VGG_LAYERS)])
        whole = all(side % stride == 0 and side >= _SMALLEST_SIDE for side in shape)
        closes = self.padding == "wrap" and whole
        padding = "reflect" if problem.canvas.tile and not closes else self.padding

        def terms_in(window: Window) -> list[Term]:
            options = measure, window.shape, factor, layers, len(pictures)
            return [term for one in pictures for term in _terms_of(backbone, one, *options)]

        rim = 0 if closes and backbone.name == "vgg19" else RIM
        return Scale(shape, terms_in, steps, padding, rim=rim)

    def _start(self, key: PRNGKeyArray, problem: Problem, shape: Shape) -> Float[Array, "h w c"]:
        """Draw white noise about the exemplars' mean colour."""
        pictures = problem.pictures
        first = pictures[0]
        mean = sum(jnp.mean(one, axis=(0, 1), keepdims=True) for one in pictures) / len(pictures)
        noise = jax.random.normal(key, (*shape, first.shape[-1]), jnp.float32)
        noise = mean + (self.noise or 0.1 * jnp.std(first)) * noise
        if problem.canvas.lattice is None:
            return noise
        # A faint copy of the lattice, which closes, decides how many periods there will be.
        phases, sinusoids = problem.canvas.lattice
        places = grid(*shape) * np.divide(problem.canvas.shape, shape, dtype=np.float32)[None, None]
        parts = jnp.einsum("hwn,hwc->nc", phases, first - mean)
        return noise + sinusoids.at(places) @ parts / first[..., 0].size


@partial(jax.jit, static_argnums=(2, 3, 4, 5, 6))
def _terms_of(
    backbone: Backbone,
    picture: Float[Array, "h w c"],
    measure: TermMaker,
    shape: Shape,
    factor: float,
    layers: tuple[str, ...] | None,
    count: int,
) -> list[Term]:
    """Measure one of `count` exemplars at a scale, and give its terms their share of the weight."""
    terms = measure(backbone, resize(picture, scaled(picture.shape, factor)), shape, factor, layers)
    return [term.replace(weight=jnp.float32(term.weight) / count) for term in terms]


@partial(jax.jit, static_argnums=(2, 3, 4))
def _detail(
    key: PRNGKeyArray, pictures: list[Array], whole: Shape, coarse: Shape, fine: Shape
) -> Float[Array, "h w c"]:
    """Draw noise with the spectrum of what the exemplars gain from one scale to the next.

    An enlarged image has nothing at those frequencies, and the loss only amplifies what is there.
    """
    noises = []
    for key_noise, picture in zip(jax.random.split(key, len(pictures)), pictures, strict=True):
        soft, sharp = (
            resize(picture, scaled(picture.shape, s[0] / whole[0])) for s in (coarse, fine)
        )
        noises.append(spot_noise(key_noise, sharp - resize(soft, sharp.shape[:2]), fine))
    return sum(noises[1:], noises[0]) / len(noises) ** 0.5


def gram_measures(layers: Iterable[str], weight: float = 1.0) -> tuple[Measure, ...]:
    """List `texture_loss`'s Gram term at each layer."""
    return tuple(Measure("gram", layer, gram, weight) for layer in layers)


def _grain(exemplar: Float[Array, "h w c"]) -> Partial:
    """Hold the mean colour, and the statistics of 3x3 patches."""
    return Partial(grain_loss, grain=measure_grain(exemplar))


def _colour(exemplar: Float[Array, "h w c"]) -> Partial:
    """Hold the histogram of colours, which Gatys et al. match afterwards."""
    return Partial(_halved_colour_loss, colour_quantiles(halve(exemplar)), jnp.var(exemplar) + 1e-4)


GRAIN, COLOUR = Measure("grain", PIXELS, _grain), Measure("colour", PIXELS, _colour)


def _halved_colour_loss(quantiles: Array, variance: Array, image: Array) -> Float[Array, ""]:
    return colour_loss(halve(image), quantiles) / variance


def fast_terms(
    backbone: Backbone, exemplar: Array, shape: Shape, factor: float, layers: tuple[str, ...] | None
) -> list[Term]:
    """Compare Gram matrices about the mean, which on an even texture would drown all the rest."""
    layers = layers or ("relu1_1", "relu2_1", "relu3_1", "relu4_1")[: 3 if factor < 0.5 else 4]
    grams = (Measure("gram", layer, _centred) for layer in layers)
    return measured(backbone, exemplar, (*grams, GRAIN, COLOUR), "reflect")


def interior(features: Float[Array, "h w c"]) -> Float[Array, "H W c"]:
    """Crop away the border, where the network's padding shows."""
    border = min(min(features.shape[:2]) // 10, 2)
    return features[border : len(features) - border, border : features.shape[1] - border]


def _centred(features: Float[Array, "h w c"]) -> Partial:
    """Hold the channels' mean and covariance, with weights that make both errors relative."""
    inner = interior(features)
    mean = jnp.mean(inner, axis=(0, 1), keepdims=True)
    floor = 1e-4 * jnp.mean(mean**2) * jnp.eye(inner.shape[-1], dtype=jnp.float32)  # if it is flat
    covariance = gram_matrix(inner - mean) + floor
    sizes = jnp.trace(covariance), jnp.sum(covariance**2)
    weights = jnp.stack([relative_to(jnp.float32(1), size) for size in sizes])
    return Partial(_centred_loss, mean, covariance, weights)


def _centred_loss(mean: Array, covariance: Array, weights: Array, features: Array) -> Array:
    centred = features - mean
    errors = jnp.mean(centred, axis=(0, 1)), gram_matrix(centred) - covariance
    return weights[0] * jnp.sum(errors[0] ** 2) + weights[1] * jnp.sum(errors[1] ** 2)


def _paper_terms(
    backbone: Backbone, exemplar: Array, shape: Shape, factor: float, layers: tuple[str, ...] | None
) -> list[Term]:
    return measured(backbone, exemplar, gram_measures(layers or ("relu1_1", *POOLS)), "zeros")


# The result wraps around. With the exemplar's padding it would copy the exemplar's borders.
FAST = FromNoise(fast_terms, history=10, padding="wrap", steps=(80, 36, 15), detail=0.8)
PAPER = FromNoise(_paper_terms, history=20, padding="zeros")

"""Gram-matrix synthesis (Gatys et al., 2015): change noise until its features match on average.

The `fast` preset goes from coarse to fine, and adds terms on the pixels that stop speckle.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from itertools import pairwise

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial
from jaxtyping import Array, Float, PRNGKeyArray

from texjax.arrays import Shape, scaled
from texjax.images.exemplar import Exemplar
from texjax.losses.checks import relative_to
from texjax.losses.colour import colour_loss, colour_quantiles
from texjax.losses.grain import grain_loss, measure_grain
from texjax.losses.gram import gram_loss, gram_matrix
from texjax.networks.backbone import Backbone
from texjax.neural.history import History
from texjax.neural.loop import cost
from texjax.neural.objective import PIXELS, Term, features_at, layer_stride
from texjax.neural.optimiser import LBFGS
from texjax.neural.problem import Problem, Scale
from texjax.neural.windows import RIM, Window
from texjax.ops.grids import grid
from texjax.ops.pyramid import halve, resize
from texjax.ops.spot_noise import spot_noise
from texjax.patch.field import Result
from texjax.runtime.progress import Progress, share

_SMALLEST_SIDE = 48  # of an image that has enough features at the deepest layer
_WARM_UP_STEPS = 100


# From a backbone, an exemplar and the result's shape at one scale, that scale, and any layers.
Terms = Callable[[Backbone, Array, Shape, float, tuple[str, ...] | None], list[Term]]


@dataclass(frozen=True)
class Preset:
    """How to optimise an image from noise. Several exemplars give their mean statistics."""

    terms: Terms
    history: int  # of L-BFGS
    padding: str
    steps: tuple[int, int, int] = (0, 0, 0)  # by default: at the first scale, any between, the last
    margin: float = 0.0  # the share of each side that is made and cropped away
    noise: float | None = None  # its deviation, if not a tenth of the exemplar's
    detail: float = 0.0  # how much of a finer scale's new frequencies is filled with noise
    warm_up: Terms | None = None  # those of a start that is better than noise, at half size

    def run(self, problem: Problem, key: PRNGKeyArray, progress: Progress | None) -> Result:
        (shape, tile, _), start = problem.canvas, problem.start
        height, width = (max(side, _SMALLEST_SIDE) for side in scaled(shape, 1 + self.margin))
        size = shape if tile or start is not None else (height, width)
        problem = problem._replace(canvas=problem.canvas._replace(shape=size))
        scales, first, optimiser = self.scales(problem), [], LBFGS(history=self.history)
        for number, (coarse, fine) in enumerate(pairwise(scales), 1) if self.detail else ():
            sizes = size, coarse.shape, fine.shape
            noise = _detail(jax.random.fold_in(key, number), _pictures(problem.exemplar), *sizes)
            scales[number] = fine._replace(noise=self.detail * noise)
        if start is None and self.warm_up is not None:
            first = [self._scale(problem, self.warm_up, 0.5, _WARM_UP_STEPS)]
        works = [sum(scale.steps * cost(scale.shape) for scale in part) for part in (first, scales)]
        works[0] //= 8  # it runs no network
        if start is None:
            start = _noise(key, problem, [*first, *scales][0].shape, self.noise)
            plain = replace(problem.settings, extra_terms={}, optimiser=None)
            warming = problem._replace(settings=plain, history=History())
            start = warming.optimise(key, start, first, optimiser, share(progress, works, 0))
        image = problem.optimise(key, start, scales, optimiser, share(progress, works, 1))
        top, left = ((made - asked) // 2 for made, asked in zip(size, shape, strict=True))
        return Result(image[top : top + shape[0], left : left + shape[1]])

    def scales(self, problem: Problem) -> list[Scale]:
        """One that is too small is left out."""
        sides = (side for one in _pictures(problem.exemplar) for side in one.shape[:2])
        shortest, asked = min(*problem.canvas.shape, *sides), problem.settings.steps
        factors = [f for f in problem.settings.scales if f == 1 or shortest * f >= _SMALLEST_SIDE]

        def steps(factor: float) -> int:
            """The first scale lays out the shapes, and the others only have to sharpen them."""
            if asked is not None:
                return round(asked * (1 - math.log2(factor)))
            first, between, last = self.steps
            return first if factor == factors[0] else last if factor == 1 else between

        return [self._scale(problem, self.terms, factor, steps(factor)) for factor in factors]

    def _scale(self, problem: Problem, terms: Terms, factor: float, steps: int) -> Scale:
        backbone, layers = problem.backbone, problem.settings.layers
        small = [resize(one, scaled(one.shape, factor)) for one in _pictures(problem.exemplar)]
        shape = scaled(problem.canvas.shape, factor)
        # Where no pooling drops a row, the network's own padding closes the edges at no cost.
        stride = max([8, *map(layer_stride, layers or ())])
        closes = self.padding == "wrap" and all(n % stride == 0 and n >= 48 for n in shape)
        padding = "reflect" if problem.canvas.tile and not closes else self.padding

        def terms_in(window: Window) -> list[Term]:
            each = (t for one in small for t in terms(backbone, one, window.shape, factor, layers))
            return [term.replace(weight=term.weight / len(small)) for term in each]

        rim = 0 if closes and backbone.name == "vgg19" else RIM
        return Scale(shape, terms_in, steps, padding, rim=rim)


def _pictures(exemplar: Exemplar) -> list[Array]:
    pixels = jnp.asarray(exemplar.pixels)
    return [pixels[box.slices] for box in exemplar.boxes] or [pixels]


def _noise(
    key: PRNGKeyArray, problem: Problem, shape: Shape, deviation: float | None
) -> Float[Array, "h w c"]:
    pictures = _pictures(problem.exemplar)
    first = pictures[0]
    mean = sum(jnp.mean(one, axis=(0, 1), keepdims=True) for one in pictures) / len(pictures)
    noise = jax.random.normal(key, (*shape, first.shape[-1]))
    noise = mean + (deviation or 0.1 * jnp.std(first)) * noise
    if problem.canvas.lattice is None:
        return noise
    # A faint copy of the lattice, which closes, decides how many periods there will be.
    phases, sinusoids = problem.canvas.lattice
    places = grid(*shape) * np.divide(problem.canvas.shape, shape)[None, None]
    parts = jnp.einsum("hwn,hwc->nc", phases, first - mean)
    return noise + sinusoids.at(places) @ parts / first[..., 0].size


@partial(jax.jit, static_argnums=(2, 3, 4))
def _detail(
    key: PRNGKeyArray, pictures: list[Array], whole: Shape, coarse: Shape, fine: Shape
) -> Float[Array, "h w c"]:
    """Noise with the spectrum of what the exemplars gain from one scale to the next.

    An enlarged image has nothing at those frequencies, and the loss only amplifies what is there.
    """
    noises = []
    for key_noise, picture in zip(jax.random.split(key, len(pictures)), pictures, strict=True):
        soft, sharp = (
            resize(picture, scaled(picture.shape, s[0] / whole[0])) for s in (coarse, fine)
        )
        noises.append(spot_noise(key_noise, sharp - resize(soft, sharp.shape[:2]), fine))
    return sum(noises[1:], noises[0]) / len(noises) ** 0.5


def gram_terms(features: dict[str, Array]) -> list[Term]:
    grams = _grams(features)
    return [
        Term(layer, 1.0, Partial(gram_loss, target=gram), "gram") for layer, gram in grams.items()
    ]


def grain_term(exemplar: Float[Array, "h w c"]) -> Term:
    return Term(PIXELS, 1.0, Partial(grain_loss, grain=jax.jit(measure_grain)(exemplar)), "grain")


def colour_term(exemplar: Float[Array, "h w c"]) -> Term:
    """The histogram of colours, which Gatys et al. match afterwards."""
    weight, quantiles = _colours(exemplar)
    return Term(PIXELS, weight, Partial(_halved_colour_loss, quantiles), "colour")


@jax.jit
def _colours(exemplar: Array) -> tuple[Array, Array]:
    return 1 / (jnp.var(exemplar) + 1e-4), colour_quantiles(halve(exemplar))


def _halved_colour_loss(quantiles: Array, image: Array) -> Float[Array, ""]:
    return colour_loss(halve(image), quantiles)


@jax.jit
def _grams(features: dict[str, Array]) -> dict[str, Array]:
    return jax.tree.map(gram_matrix, features)


POOLS = ("pool1", "pool2", "pool3", "pool4")


def fast_terms(
    backbone: Backbone,
    exemplar: Float[Array, "h w c"],
    shape: Shape,
    factor: float,
    layers: tuple[str, ...] | None = None,
) -> list[Term]:
    """Gram matrices about the mean. On an even texture, the mean would drown all the rest."""
    layers = layers or ("relu1_1", "relu2_1", "relu3_1", "relu4_1")[: 3 if factor < 0.5 else 4]
    features = features_at(backbone, exemplar, layers, "reflect")
    terms = [
        Term(layer, 1.0, Partial(_centred_loss, *_moments(features[layer])), "gram")
        for layer in layers
    ]
    return [*terms, grain_term(exemplar), colour_term(exemplar)]


def interior(features: Float[Array, "h w c"]) -> Float[Array, "H W c"]:
    """Without the border, where the padding shows."""
    border = min(min(features.shape[:2]) // 10, 2)
    return features[border : len(features) - border, border : features.shape[1] - border]


@jax.jit
def _moments(features: Float[Array, "h w c"]) -> tuple[Array, Array]:
    inner = interior(features)
    mean = jnp.mean(inner, axis=(0, 1), keepdims=True)
    floor = 1e-4 * jnp.mean(mean**2) * jnp.eye(inner.shape[-1])  # for a flat exemplar
    return mean, gram_matrix(inner - mean) + floor


def _centred_loss(mean: Array, covariance: Array, features: Array) -> Float[Array, ""]:
    centred = features - mean
    shift = relative_to(jnp.sum(jnp.mean(centred, axis=(0, 1)) ** 2), jnp.trace(covariance))
    return gram_loss(centred, covariance) + shift


def _paper_terms(
    backbone: Backbone, exemplar: Array, shape: Shape, factor: float, layers: tuple[str, ...] | None
) -> list[Term]:
    return gram_terms(features_at(backbone, exemplar, layers or ("relu1_1", *POOLS), "zeros"))


# The result wraps around. With the exemplar's padding it would copy the exemplar's borders.
FAST = Preset(fast_terms, history=10, padding="wrap", steps=(80, 36, 15), detail=0.8)
PAPER = Preset(_paper_terms, history=20, padding="zeros")

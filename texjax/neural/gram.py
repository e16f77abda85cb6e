"""Gram-matrix synthesis (Gatys et al., 2015): change noise until its features match on average.

The `fast` preset goes from coarse to fine, and adds terms on the pixels that stop speckle.
"""

from collections.abc import Callable
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial
from jaxtyping import Array, Float, PRNGKeyArray

from texjax.guides.maps import Guides
from texjax.images.exemplar import Canvas, Exemplar
from texjax.inputs.sizes import scaled
from texjax.losses.checks import relative_to
from texjax.losses.grain import grain_loss, measure_grain
from texjax.losses.gram import gram_loss, gram_matrix
from texjax.losses.sliced_wasserstein import sliced_wasserstein_loss
from texjax.networks.backbone import Backbone
from texjax.neural.objective import PIXELS, Objective, Term, features_at
from texjax.neural.optimiser import LBFGS
from texjax.neural.windows import RIM, Scale, Settings, Window, optimise_scales
from texjax.ops.grids import grid
from texjax.ops.pyramid import halve, resize
from texjax.patch.field import Result
from texjax.runtime.progress import Progress

_SMALLEST_SIDE = 48  # of an image that has enough features at the deepest layer
_WARM_UP_STEPS = 150


@dataclass(frozen=True)
class Preset:
    """How to optimise an image from noise."""

    # From a backbone, the exemplar and the result's shape at one scale, and how often it's halved.
    terms: Callable[..., list[Term]]
    steps: int  # at full size; each smaller scale, being cheaper, takes more
    halvings: int
    history: int
    padding: str
    margin: float = 0.0  # the share of each side that is made and cropped away
    noise: float | None = None  # its deviation, if not a tenth of the exemplar's
    warm_up: Callable[..., list[Term]] | None = None  # the terms of a first level, at half size


def synthesize(
    preset: Preset,
    settings: Settings,
    key: PRNGKeyArray,
    exemplar: Exemplar,
    canvas: Canvas,
    guides: Guides,
    progress: Progress | None,
) -> Result:
    """Each of several exemplars has its own terms, so the result has their mean statistics."""
    backbone, steps = settings.backbone, settings.steps or preset.steps
    pixels, (shape, tile, lattice) = jnp.asarray(exemplar.pixels), canvas
    exemplars = [pixels[box.slices] for box in exemplar.boxes] or [pixels]
    height, width = (max(side, _SMALLEST_SIDE) for side in scaled(shape, 1 + preset.margin))
    size = shape if tile else (height, width)

    def scale(terms: Callable[..., list[Term]], halvings: int, count: int) -> Scale:
        small = [resize(one, scaled(one.shape, 0.5**halvings)) for one in exemplars]
        here = scaled(size, 0.5**halvings)
        # Where no pooling drops a row, the network's own padding closes the edges at no cost.
        closes = preset.padding == "wrap" and all(n % 8 == 0 and n >= 48 for n in here)
        padding = "reflect" if tile and not closes else preset.padding

        def loss_in(window: Window) -> Objective:
            each = [t for one in small for t in terms(backbone, one, window.shape, halvings)]
            return Objective(
                backbone, [t.replace(weight=t.weight / len(small)) for t in each], padding
            )

        return Scale(here, loss_in, count, rim=0 if closes and backbone.name == "vgg19" else RIM)

    shortest = min(*size, *(side for one in exemplars for side in one.shape[:2]))
    scales = [
        scale(preset.terms, halvings, steps * (1 + halvings))
        for halvings in reversed(range(preset.halvings + 1))
        if not halvings or shortest >> halvings >= _SMALLEST_SIDE
    ]
    if preset.warm_up is not None:
        scales.insert(0, scale(preset.warm_up, 1, _WARM_UP_STEPS))
    start = _noise(key, exemplars, scales[0].shape, preset.noise)
    if lattice is not None:
        # A faint copy of the lattice, which closes, decides how many periods there will be.
        phases, sinusoids = lattice
        places = grid(*scales[0].shape) * np.divide(size, scales[0].shape)[None, None]
        parts = jnp.einsum("hwn,hwc->nc", phases, pixels - pixels.mean((0, 1), keepdims=True))
        start += sinusoids.at(places) @ parts / pixels[..., 0].size
    image = optimise_scales(
        key,
        start,
        scales,
        LBFGS(history=preset.history),
        progress,
        tile=tile,
        block_pixels=settings.block_pixels,
    )
    top, left = ((made - asked) // 2 for made, asked in zip(size, shape, strict=True))
    return Result(image[top : top + shape[0], left : left + shape[1]])


def _noise(
    key: PRNGKeyArray, exemplars: list[Array], shape: tuple[int, int], deviation: float | None
) -> Float[Array, "h w c"]:
    mean = sum(jnp.mean(one, axis=(0, 1), keepdims=True) for one in exemplars) / len(exemplars)
    noise = jax.random.normal(key, (*shape, exemplars[0].shape[-1]))
    return mean + (deviation or 0.1 * jnp.std(exemplars[0])) * noise


def gram_terms(features: dict[str, Array]) -> list[Term]:
    grams = _grams(features)
    return [Term(layer, 1.0, Partial(gram_loss, target=gram)) for layer, gram in grams.items()]


def grain_term(exemplar: Float[Array, "h w c"]) -> Term:
    return Term(PIXELS, 1.0, Partial(grain_loss, grain=jax.jit(measure_grain)(exemplar)))


def colour_term(exemplar: Float[Array, "h w c"]) -> Term:
    """The histogram of colours, which Gatys et al. match afterwards."""
    return Term(PIXELS, 1 / (jnp.var(exemplar) + 1e-4), Partial(_colour_loss, exemplar))


def _colour_loss(exemplar: Array, image: Array) -> Float[Array, ""]:
    key = jax.random.key(0)  # L-BFGS needs the same directions at every step
    return sliced_wasserstein_loss(key, halve(image), halve(exemplar), directions=6, relative=False)


@jax.jit
def _grams(features: dict[str, Array]) -> dict[str, Array]:
    return jax.tree.map(gram_matrix, features)


POOLS = ("pool1", "pool2", "pool3", "pool4")


def fast_terms(
    backbone: Backbone, exemplar: Float[Array, "h w c"], shape: tuple[int, int], halvings: int
) -> list[Term]:
    """Gram matrices about the mean. On an even texture, the mean would drown all the rest."""
    layers = ("relu1_1", "relu2_1", "relu3_1", "relu4_1")[: 3 if halvings > 1 else 4]
    features = features_at(backbone, exemplar, layers, "reflect")
    terms = [
        Term(layer, 1.0, Partial(_centred_loss, *_moments(features[layer]))) for layer in layers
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


def _paper_terms(backbone: Backbone, exemplar: Array, *_: object) -> list[Term]:
    return gram_terms(features_at(backbone, exemplar, ("relu1_1", *POOLS), "zeros"))


# The result wraps around. With the exemplar's padding it would copy the exemplar's borders.
FAST = Preset(fast_terms, steps=80, halvings=2, history=10, padding="wrap")
PAPER = Preset(_paper_terms, steps=2000, halvings=0, history=20, padding="zeros")

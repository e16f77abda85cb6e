"""Guided correspondence from a given picture: texture transfer, editing, and a filled hole.

The first two are from section 4.5 of Zhou et al. (2023). Transfer adds a content loss to guided
synthesis, and editing adds the losses that invert a classifier.
"""

import math
from dataclasses import replace
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial
from jaxtyping import Array, Float, Int, PRNGKeyArray

from texjax.arrays import Pixels, Shape
from texjax.guides.progression import stretch
from texjax.images.exemplar import Canvas, Exemplar
from texjax.losses.guided_correspondence import GuideMaps
from texjax.losses.pointwise import content_loss
from texjax.networks.backbone import Backbone
from texjax.neural.guided import Paper, Solver
from texjax.neural.objective import PIXELS, Term, features_at
from texjax.neural.problem import Problem, Window
from texjax.ops.driver import Driver
from texjax.ops.grids import grid
from texjax.ops.pyramid import local_mean, resize
from texjax.patch.fast import find_field
from texjax.patch.field import Result

_PUBLISHED_CONTENT = {"relu4_2": 10.0}  # the content loss's weight at each layer
_FAST_CONTENT = {"relu3_1": 1.8, "relu4_1": 3.5}
_TONE_WEIGHT = 6.0
_INVERSION_WEIGHT = 1 / 5  # The released code gives the correspondence loss 5, where we give it 1.
_CLASSIFIED_SHAPE = 224, 224
_DISPLACEMENT = 0.05  # how far a part of an edited picture moves, as a share of its size
_KNOTS = 4  # of that movement, each way
_HOLE_SIDE = 224  # of the square with the area that a hole and its surroundings are refined at


def transfer(
    solver: Solver,
    problem: Problem,
    key: PRNGKeyArray,
    content: Pixels,
    strength: float | int,
    driver: Driver,
) -> Result:
    """Redraw `content` in the exemplar's texture. The fast preset refines a patch synthesis."""
    paper = isinstance(solver, Paper)
    picture = jnp.clip(resize(jnp.asarray(content, jnp.float32), problem.canvas.shape), 0, 1)

    def terms(window: Window) -> list[Term]:
        weights = _PUBLISHED_CONTENT if paper else _FAST_CONTENT
        seen = window.view(resize(picture, window.size))
        features = features_at(problem.backbone, seen, tuple(weights), "reflect")
        tone = Term(PIXELS, _TONE_WEIGHT * strength, Partial(_tone_loss, seen), "tone")
        return ([] if paper else [tone]) + [
            Term(layer, weights[layer] * strength, Partial(content_loss, target=target), "content")
            for layer, target in features.items()
        ]

    solver = replace(solver, more=terms)
    if paper:
        return solver.solve(problem, key, driver)[0]
    drawing, refining = driver.split([1, 50])  # The drawing takes about as long as one step.
    picture, start = _first_drawing(key, problem.exemplar, picture, strength, drawing)
    return Result(solver.refine(problem, key, start, refining))


def _first_drawing(
    key: PRNGKeyArray,
    exemplar: Exemplar,
    content: Float[Array, "H W 3"],
    strength: float | int,
    driver: Driver,
) -> tuple[Float[Array, "H W c"], Float[Array, "H W c"]]:
    """Return the content in the exemplar's colours, and a first drawing of it in the texture.

    Pieces are chosen for their tone, but only loosely, or a dark area would repeat the exemplar's
    darkest spot. Shading makes up the difference.
    """
    pixels = jnp.asarray(exemplar.pixels, jnp.float32)
    grey, light = _grey(pixels), stretch(_grey(content))

    def spread(tones: Array, tail: float) -> Array:
        low, high = jnp.float32(jnp.quantile(tones, jnp.array([tail, 1 - tail])))
        return low + (high - low) * light

    tones = local_mean(grey, 3.0)
    gain = (0.35 * min(strength, 1)) ** 0.5 / (jnp.std(tones) + 1e-3)
    guides = {"tone": GuideMaps(gain * tones, gain * local_mean(spread(tones, 0.1), 1.5))}
    pieces = find_field(key, exemplar, Canvas((len(light), light.shape[1])), guides, driver).draw()

    mean, centred = jnp.mean(pixels, (0, 1), keepdims=True), grey - jnp.mean(grey)
    slopes = jnp.mean(pixels * centred, (0, 1), keepdims=True) / (jnp.var(grey) + 1e-9)
    wanted = spread(grey, 0.04)
    shading = 0.9 * min(strength, 1) * (wanted - local_mean(_grey(pieces), 4.0))
    return mean + slopes * (wanted - jnp.mean(grey)), jnp.clip(pieces + slopes * shading, 0, 1)


def _tone_loss(wanted: Float[Array, "h w c"], image: Float[Array, "h w c"]) -> Float[Array, ""]:
    """Compare the blurred pictures, as a glance does. A network's features hardly see tone."""
    return jnp.mean(local_mean(image - wanted, 3.0) ** 2) / (jnp.var(_grey(wanted)) + 1e-3)


def _grey(image: Float[Array, "h w c"]) -> Float[Array, "h w 1"]:
    return jnp.mean(image, axis=-1, keepdims=True)


def edit(
    solver: Solver, problem: Problem, key: PRNGKeyArray, classifier: Backbone, driver: Driver
) -> Result:
    """Vary the exemplar, so that the classifier still sees its class and its features' moments."""
    exemplar, guides = problem.exemplar, problem.guides
    logits, moments = _classify(classifier, jnp.asarray(exemplar.pixels, jnp.float32))
    loss = Partial(_inversion_loss, classifier, jnp.argmax(logits), moments)
    terms = [Term(PIXELS, _INVERSION_WEIGHT, loss, "inversion")]
    if isinstance(solver, Paper):
        terms.append(Term(PIXELS, _INVERSION_WEIGHT, _prior, "prior"))
    else:
        key, key_places = jax.random.split(key)
        places = _places(key_places, exemplar.shape, problem.canvas.shape, guides.get("labels"))
        problem = problem._replace(guides={**guides, "place": places})
    return replace(solver, more=lambda _: terms).solve(problem, key, driver)[0]


@jax.jit
def _classify(classifier: Backbone, image: Float[Array, "h w c"]) -> tuple[Array, list[Array]]:
    """Return the logits, and for each stage the mean and the deviation of its channels."""
    last = {name.split("_")[0]: name for name in classifier.layers if name.startswith("layer")}
    features = classifier(resize(image, _CLASSIFIED_SHAPE), (*last.values(), "logits"))
    features = {name: each.astype(jnp.float32) for name, each in features.items()}
    return features["logits"], [
        jnp.stack([f.mean((0, 1)), jnp.sqrt(f.var((0, 1)) + 1e-6)])[None]
        for f in map(features.__getitem__, last.values())
    ]


def _inversion_loss(
    classifier: Backbone, label: Int[Array, ""], wanted: list[Array], image: Float[Array, "h w c"]
) -> Float[Array, ""]:
    """Add the cross-entropy to `label` and the errors in the moments, with the released weights."""
    logits, moments = _classify(classifier, image)
    return -jax.nn.log_softmax(logits)[label] + 5 * sum(map(content_loss, moments, wanted))


def _prior(image: Float[Array, "h w c"]) -> Float[Array, ""]:
    """Add total variation and an L2 norm, on values of about ImageNet's normalised range."""
    x = (image - 0.45) / 0.225
    down, right, whole = (
        jnp.sqrt(jnp.sum(y**2) + 1e-9) for y in (jnp.diff(x, axis=0), jnp.diff(x, axis=1), x)
    )
    return 1e-3 * (down + right) + 1e-5 * whole


def _places(key: PRNGKeyArray, size: Shape, shape: Shape, labels: GuideMaps | None) -> GuideMaps:
    """Make a guide of each pixel's place in the image, and of the place that the result's shows.

    A labelled region is moved and stretched as a whole. On top of that, places wander at random.
    """
    theirs, ours = (
        (jnp.float32(grid(*sides)) + 0.5) / jnp.float32([[sides]]) for sides in (size, shape)
    )
    if labels is not None:
        ours = _followed(theirs, ours, labels)
    wander = resize(jax.random.normal(key, (_KNOTS, _KNOTS, 2), jnp.float32), shape)
    return GuideMaps(theirs, ours + _DISPLACEMENT * wander)


@jax.jit
def _followed(theirs: Array, ours: Array, labels: GuideMaps) -> Array:
    """Give the places under each label the mean and the spread that they have in the source."""
    powers = 2 ** jnp.arange(labels.source.shape[-1], dtype=jnp.float32)

    def moments(places: Array, bits: Pixels) -> tuple[Array, Array, Array]:
        numbers = (bits @ powers).astype(jnp.int32)
        members = jax.nn.one_hot(numbers, 2 ** len(powers), dtype=jnp.float32)
        shares = members / (jnp.sum(members, axis=(0, 1), keepdims=True) + 1e-6)
        mean, square = (
            jnp.einsum("hwn,hwa->na", shares, x, precision="highest") for x in (places, places**2)
        )
        return members, mean, jnp.sqrt(jnp.maximum(square - mean**2, 1e-4))

    (_, to, spread), (members, mean, deviation) = map(moments, (theirs, ours), labels[:2])
    of_label = partial(jnp.matmul, members, precision="highest")
    moved = (ours - of_label(mean)) * of_label(spread / deviation) + of_label(to)
    return local_mean(moved, 1.0)


def refine_hole(
    solver: Solver, problem: Problem, key: PRNGKeyArray, hole: np.ndarray, driver: Driver
) -> Float[Array, "h w c"]:
    """Optimise the exemplar's own pixels in a hole that has been filled, at a small size."""
    picture, inside = jnp.float32(problem.exemplar.pixels), jnp.float32(hole[..., None])
    shrink = min(_HOLE_SIDE / math.sqrt(hole.size), 1)
    height, width = (max(round(side * shrink / 32), 1) * 32 for side in hole.shape)
    small, mask = (jnp.clip(resize(x, (height, width)), 0, 1) for x in (picture, inside))
    exemplar = problem.exemplar._replace(pixels=small)
    problem = problem._replace(exemplar=exemplar, canvas=Canvas((height, width)))
    image = solver.refine(problem, key, small, driver, mask)
    return picture + inside * resize(image - small, hole.shape)

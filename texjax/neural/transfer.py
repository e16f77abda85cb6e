"""Texture transfer (Zhou et al., 2023, section 4.5): guided synthesis with a content loss."""

import jax.numpy as jnp
from jax.tree_util import Partial
from jaxtyping import Array, Float, PRNGKeyArray

from texjax.arrays import Pixels
from texjax.guides.progression import stretch
from texjax.images.exemplar import Canvas, Exemplar
from texjax.losses.guide_distances import GuideMaps
from texjax.losses.pointwise import content_loss
from texjax.neural import guided
from texjax.neural.objective import PIXELS, Term, features_at
from texjax.neural.problem import Problem
from texjax.neural.windows import Window
from texjax.ops.pyramid import local_mean, resize
from texjax.patch.fast import find_field
from texjax.patch.field import Result
from texjax.runtime.progress import Progress

_PUBLISHED = {"relu4_2": 10.0}
_FAST = {"relu3_1": 1.8, "relu4_1": 3.5}
_TONE = 6.0


def redraw(
    problem: Problem,
    key: PRNGKeyArray,
    progress: Progress | None,
    *,
    content: Pixels,
    strength: float | int,
    paper: bool,
) -> Result:
    picture = jnp.clip(resize(jnp.asarray(content), problem.canvas.shape), 0, 1)
    if not paper:
        picture, start = _first_drawing(key, problem.exemplar, picture, strength)

    def terms(window: Window) -> list[Term]:
        weights = _PUBLISHED if paper else _FAST
        seen = window.view(resize(picture, window.size))
        tone = [] if paper else [Term(PIXELS, _TONE * strength, Partial(_tone_loss, seen), "tone")]
        return tone + [
            Term(layer, weights[layer] * strength, Partial(content_loss, target=target), "content")
            for layer, target in features_at(
                problem.backbone, seen, tuple(weights), "reflect"
            ).items()
        ]

    if paper:
        return guided.Paper(terms).run(problem, key, progress)
    return Result(guided.refine(problem, key, start, progress, more=terms))


def _first_drawing(
    key: PRNGKeyArray,
    exemplar: Exemplar,
    content: Float[Array, "H W 3"],
    strength: float | int,
) -> tuple[Float[Array, "H W c"], Float[Array, "H W c"]]:
    """The content in the exemplar's colours, and a first drawing of it in the texture.

    Pieces are chosen for their tone, but only loosely, or a dark area would repeat the exemplar's
    darkest spot. Shading makes up the difference.
    """
    pixels = jnp.asarray(exemplar.pixels)
    grey, light = _grey(pixels), stretch(_grey(content))

    def spread(tones: Array, tail: float) -> Array:
        low, high = jnp.quantile(tones, jnp.array([tail, 1 - tail]))
        return low + (high - low) * light

    tones = local_mean(grey, 3.0)
    gain = (0.35 * min(strength, 1)) ** 0.5 / (jnp.std(tones) + 1e-3)
    maps = GuideMaps(gain * tones, gain * local_mean(spread(tones, 0.1), 1.5))
    pieces = find_field(key, exemplar, Canvas((len(light), light.shape[1])), {"tone": maps}).draw()

    mean, centred = jnp.mean(pixels, (0, 1), keepdims=True), grey - jnp.mean(grey)
    slopes = jnp.mean(pixels * centred, (0, 1), keepdims=True) / (jnp.var(grey) + 1e-9)
    wanted = spread(grey, 0.04)
    shading = 0.9 * min(strength, 1) * (wanted - local_mean(_grey(pieces), 4.0))
    return mean + slopes * (wanted - jnp.mean(grey)), jnp.clip(pieces + slopes * shading, 0, 1)


def _tone_loss(wanted: Float[Array, "h w c"], image: Float[Array, "h w c"]) -> Float[Array, ""]:
    """What is seen at a glance. A network's features hardly depend on it."""
    return jnp.mean(local_mean(image - wanted, 3.0) ** 2) / (jnp.var(_grey(wanted)) + 1e-3)


def _grey(image: Float[Array, "h w c"]) -> Float[Array, "h w 1"]:
    return jnp.mean(image, axis=-1, keepdims=True)

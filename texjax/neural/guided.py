"""Guided correspondence (Zhou et al., 2023): each neural patch is to single out a source's.

`paper` goes from noise through four scales. `fast` is ours, and starts from patch synthesis.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from texjax.guides.maps import Guides
from texjax.images.exemplar import Canvas, Exemplar
from texjax.inputs.sizes import Shape, scaled
from texjax.networks.backbone import Backbone
from texjax.neural.correspondence import PUBLISHED, Patches, correspondence_terms
from texjax.neural.gram import grain_term, gram_terms
from texjax.neural.objective import Objective, Term, features_at
from texjax.neural.optimiser import LBFGS, Adam, Optimiser, cost
from texjax.neural.windows import RIM, Scale, Settings, Window, optimise_scales
from texjax.ops.nearest import index_patches, nearest
from texjax.ops.pyramid import resize
from texjax.patch.fast import find_field
from texjax.patch.field import NearestNeighbourField, Result
from texjax.runtime.progress import Progress, share

_STEPS = 40
_REFINING_STEPS = 50
_GRAIN_STEPS = 8
_LAST_STEPS = 6
_ANCHOR_WEIGHT = 5.0
_HOLE_SIDE = 224  # of the square with the area that a hole and its surroundings are refined at
_FINEST = Patches("relu1_1")
# A small patch, among mirror images too, nearly always finds a match in which a line goes on.
_SMALL = Patches("relu2_1", 5, 3, 0.02, False), Patches("relu3_1", 3, 2, 0.02, False)
_MOST_PATCHES = 3000  # over all copies; with more at full size, relu2_1 is left out

# What transfer and editing add to the objective, in a window of the result.
ExtraTerms = Callable[[Window], list[Term]]


class _Problem(NamedTuple):
    """What every stage of one synthesis shares."""

    settings: Settings
    exemplar: Exemplar
    canvas: Canvas
    guides: Guides
    extra_terms: ExtraTerms | None

    def scale(
        self, factor: float | int, kinds: tuple[Patches, ...], steps: int, *, flips: bool = False
    ) -> Scale | None:
        """None if the exemplar or the result is too small at this scale."""
        backbone, exemplar = self.settings.backbone, self.exemplar
        pixels = resize(jnp.asarray(exemplar.pixels), scaled(exemplar.shape, factor))
        small = (exemplar.with_flips() if flips else exemplar)._replace(pixels=pixels)
        size = scaled(self.canvas.shape, factor)
        seen = tuple(side + 2 * RIM * self.canvas.tile for side in size)
        if min(seen) < 16 or not any(kind.suits(small.shape, seen) for kind in kinds):
            return None

        def loss_in(window: Window) -> Objective:
            terms = correspondence_terms(backbone, small, self.guides, window, kinds)
            terms += self.extra_terms(window) if self.extra_terms else []
            return Objective(backbone, terms, "reflect")

        return Scale(size, loss_in, steps)

    def optimise(
        self,
        key: PRNGKeyArray,
        image: Float[Array, "h w c"],
        scales: list[Scale],
        optimiser: Optimiser,
        progress: Progress | None,
    ) -> Float[Array, "H W c"]:
        tile, most = self.canvas.tile, self.settings.block_pixels
        return optimise_scales(
            key, image, scales, optimiser, progress, tile=tile, block_pixels=most
        )

    def descend(
        self,
        key: PRNGKeyArray,
        image: Float[Array, "h w c"],
        anchor: Float[Array, "h w c"],
        scale: Scale,
        rate: float,
        progress: Progress | None,
    ) -> Float[Array, "H W c"]:
        """Take a scale's steps, holding the finest statistics to those of `anchor`."""
        small = resize(anchor, scale.shape, wraps=self.canvas.tile)

        def loss_in(window: Window) -> Objective:
            loss = scale.loss_in(window)
            fine = _fine_terms(self.settings.backbone, window.view(small))
            return loss.replace(terms=loss.terms + [t.replace(weight=_ANCHOR_WEIGHT) for t in fine])

        # Adam's steps don't shrink with the gradient, so they would swamp a nearly flat picture.
        contrast = jnp.sqrt(jnp.max(jnp.var(anchor, axis=(0, 1))))
        adam = Adam(
            rate=jnp.minimum(rate, contrast),
            decay_steps=scale.steps,
            smooth=True,
            wraps=self.canvas.tile,
        )
        return self.optimise(key, image, [scale._replace(loss_in=loss_in)], adam, progress)


def fast(
    settings: Settings,
    key: PRNGKeyArray,
    exemplar: Exemplar,
    canvas: Canvas,
    guides: Guides,
    progress: Progress | None,
    extra_terms: ExtraTerms | None = None,
) -> Result:
    """Start from patch synthesis, optimise its seams at half size, and all of it at full size.

    After each scale the image is redrawn from the exemplar's own pixels. That brings back the
    detail, and removes the ghosts that a line leaves where it has moved. Cosines ignore contrast,
    so a Gram loss holds the finest statistics to those of the start. It restores them
    after the last redrawing, before a few small steps on the whole loss.
    """
    problem = _Problem(settings, exemplar, canvas, guides, extra_terms)
    backbone, steps, shape = settings.backbone, settings.steps or _STEPS, canvas.shape
    crowded = len(exemplar.transforms) * PUBLISHED[0].count(exemplar.shape) > _MOST_PATCHES
    half = problem.scale(0.5, _SMALL, 2 * steps, flips=True)
    full = problem.scale(1, PUBLISHED[crowded:], steps)
    runs = [(rate, scale) for rate, scale in ((0.02, half), (0.01, full)) if scale]
    works = [2 * cost(shape), *(s.steps * cost(s.shape) for _, s in runs), 4 * cost(shape)]
    works.append(_LAST_STEPS * cost(shape) * (full is not None))

    field = find_field(key, exemplar, canvas, guides, share(progress, works, 0))
    start = field.draw()
    if not runs:
        return Result(start, field)
    for part, (rate, scale) in enumerate(runs, 1):
        if scale is half and not guides:
            scale = scale._replace(mask=field.seams(scale.shape))
        image = problem.descend(key, field.draw(), start, scale, rate, share(progress, works, part))
        field = field.matched_to(jax.random.fold_in(key, part), image)

    def grain_in(window: Window) -> Objective:
        return Objective(backbone, _fine_terms(backbone, window.view(start)), "reflect")

    grain = Scale(shape, grain_in, min(steps, _GRAIN_STEPS))
    image = problem.optimise(key, field.draw(), [grain], LBFGS(), share(progress, works, -2))
    if full is not None:
        last = full._replace(steps=min(steps, _LAST_STEPS))
        image = problem.descend(key, image, start, last, 0.004, share(progress, works, -1))
    return Result(image, field)


def paper(
    settings: Settings,
    key: PRNGKeyArray,
    exemplar: Exemplar,
    canvas: Canvas,
    guides: Guides,
    progress: Progress | None,
    extra_terms: ExtraTerms | None = None,
) -> Result:
    """Four scales from noise. Without guides, the last two fifths of each add the finest layer."""
    steps, (height, width) = settings.steps or 500, canvas.shape
    late = 0 if guides else 2 * steps // 5
    if not canvas.tile:
        canvas = canvas._replace(shape=(max(height, 32), max(width, 32)))
    problem = _Problem(settings, exemplar, canvas, guides, extra_terms)
    scales = [
        scale
        for factor in (0.25, 0.5, 0.75, 1)
        for kinds, count in ((PUBLISHED, steps - late), ((_FINEST, *PUBLISHED), late))
        if count and (scale := problem.scale(factor, kinds, count))
    ]
    start = _random_pixels(key, exemplar, scales[0].shape, guides)
    return Result(problem.optimise(key, start, scales, Adam(rate=0.01), progress)[:height, :width])


def refine(
    settings: Settings,
    key: PRNGKeyArray,
    exemplar: Exemplar,
    start: Float[Array, "H W c"],
    progress: Progress | None,
    *,
    extra_terms: ExtraTerms | None = None,
    mask: Float[Array, "H W 1"] | None = None,
) -> Float[Array, "H W c"]:
    """Optimise a picture at its own size, where `mask` lets it."""
    problem = _Problem(settings, exemplar, Canvas((len(start), start.shape[1])), {}, extra_terms)
    patches, steps = _SMALL[0].count(exemplar.shape), settings.steps or _REFINING_STEPS
    crowded = len(exemplar.transforms) * patches > _MOST_PATCHES
    scale = problem.scale(1, _SMALL[crowded:], steps, flips=2 * patches <= _MOST_PATCHES)
    if scale is None:
        return start
    return problem.descend(key, start, start, scale._replace(mask=mask), 0.02, progress)


def refine_hole(
    settings: Settings,
    key: PRNGKeyArray,
    field: NearestNeighbourField,
    picture: Float[Array, "h w c"],
    usable: np.ndarray,
    hole: np.ndarray,
    progress: Progress | None,
) -> NearestNeighbourField:
    """Refine a `picture` whose hole the field has filled, and move the field to follow."""
    shrink = min(_HOLE_SIDE / math.sqrt(hole.size), 1)
    height, width = (max(round(side * shrink / 32), 1) * 32 for side in hole.shape)
    inside = jnp.asarray(hole[..., None], jnp.float32)
    small, mask = (jnp.clip(resize(x, (height, width)), 0, 1) for x in (picture, inside))
    image = refine(settings, key, Exemplar(small, usable), small, progress, mask=mask)
    return field.matched_to(key, picture + inside * resize(image - small, hole.shape))


def _fine_terms(backbone: Backbone, image: Float[Array, "h w c"]) -> list[Term]:
    features = features_at(backbone, image, ("relu1_1", "relu2_1"), "reflect")
    return [*gram_terms(features), grain_term(image)]


def _random_pixels(
    key: PRNGKeyArray, exemplar: Exemplar, shape: Shape, guides: Guides
) -> Float[Array, "H W c"]:
    """Pixels of the exemplar at random, each from where the guides are as they are wanted."""
    key_choice, key_target, key_source = jax.random.split(key, 3)
    pixels, usable = jnp.asarray(exemplar.pixels), exemplar.usable(exemplar.shape)[0].ravel()
    chosen = jax.random.choice(key_choice, len(usable), (4096,), p=usable / jnp.sum(usable))
    wanted = [0.05 * jax.random.uniform(key_target, (shape[0] * shape[1], 2))]
    offered = [0.05 * jax.random.uniform(key_source, (len(chosen), 2))]
    for kind, (source, target, _) in guides.items():
        if kind != "orientation":
            wanted.append(resize(jnp.asarray(target), shape).reshape(-1, target.shape[-1]))
            offered.append(jnp.reshape(source, (-1, source.shape[-1]))[chosen])
    queries, keys = (jnp.concatenate(parts, axis=-1)[:, None] for parts in (wanted, offered))
    matches = nearest(queries, index_patches(keys), jnp.ones(len(chosen), bool))
    return pixels.reshape(-1, pixels.shape[-1])[chosen[matches]].reshape(*shape, -1)

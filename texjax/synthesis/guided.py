"""Zhou et al. (2023): change an image until each of its neural patches singles out a source's."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from texjax.networks.backbone import Backbone
from texjax.ops.nearest import index_patches, nearest
from texjax.ops.pyramid import resize
from texjax.synthesis.correspondence import Patches, correspondence_terms
from texjax.synthesis.gram import grain_term, gram_terms
from texjax.synthesis.guides.guidance import Guidance
from texjax.synthesis.objective import Objective, Term, features_at, scaled
from texjax.synthesis.optimiser import LBFGS, Adam, cost
from texjax.synthesis.patch.collage import Collage, Drawn
from texjax.synthesis.patch.fast import compose
from texjax.synthesis.progress import Progress, share
from texjax.synthesis.windows import RIM, Scale, Window, optimise_scales

_STEPS = 40
_REWORKING_STEPS = 50
_GRAIN_STEPS = 8
_POLISH_STEPS = 6
_ANCHOR = 5.0
_HOLE_SIDE = 224  # of the square with the area that a hole and its surroundings are mended at
_PUBLISHED = tuple(map(Patches, ("relu2_1", "relu3_1", "relu4_1")))
_FINEST = Patches("relu1_1")
# A small patch, among mirror images too, nearly always finds a match in which a line goes on.
_MENDING = Patches("relu2_1", 5, 3, 0.02, False), Patches("relu3_1", 3, 2, 0.02, False)
_MOST_PATCHES = 3000  # over all copies; with more at full size, relu2_1 is left out

# What transfer and editing add to the objective, in a window of the result.
Extras = Callable[[Window], list[Term]]


def fast(
    key: PRNGKeyArray,
    exemplar: Float[Array, "h w c"],
    shape: tuple[int, int],
    progress: Progress | None,
    *,
    backbone: Backbone,
    steps: int | None,
    guidance: Guidance,
    extras: Extras | None = None,
) -> Drawn:
    """Start from patch synthesis, mend its seams at half size, and refine it all at full size.

    After each scale the image is redrawn from the exemplar's own pixels. That brings back the
    detail, and removes the ghosts that a line leaves where it has moved. Cosines ignore contrast,
    so a Gram loss holds the finest statistics to those of the start. It restores them
    after the last redrawing, before a few small steps on the whole loss.
    """
    steps = steps or _STEPS
    crowded = len(guidance.turns) * _PUBLISHED[0].within(exemplar.shape) > _MOST_PATCHES
    scale_at = partial(_scale, backbone, exemplar, shape, extras=extras)
    mending = scale_at(0.5, guidance.varied(), _MENDING, 2 * steps)
    refining = scale_at(1, guidance, _PUBLISHED[crowded:], steps)
    runs = [(rate, scale) for rate, scale in ((0.02, mending), (0.01, refining)) if scale]
    works = [2 * cost(shape), *(s.steps * cost(s.shape) for _, s in runs), 4 * cost(shape)]
    works.append(_POLISH_STEPS * cost(shape) * (refining is not None))

    collage = compose(key, exemplar, shape, share(progress, works, 0), guidance)
    start = collage.draw()
    if not runs:
        return Drawn(start, collage)
    for part, (rate, scale) in enumerate(runs, 1):
        if scale is mending and not guidance.maps:
            scale = scale._replace(mask=collage.seams(scale.shape))
        report = share(progress, works, part)
        image = _descend(key, backbone, collage.draw(), start, scale, guidance, rate, report)
        collage = collage.traced(jax.random.fold_in(key, part), image)

    def grain_in(window: Window) -> Objective:
        return Objective(backbone, _fine_terms(backbone, window.view(start)), "reflect")

    grain, report = Scale(shape, grain_in, min(steps, _GRAIN_STEPS)), share(progress, works, -2)
    image = optimise_scales(key, collage.draw(), [grain], guidance, LBFGS(), report)
    if refining is not None:
        polish = refining._replace(steps=min(steps, _POLISH_STEPS))
        report = share(progress, works, -1)
        image = _descend(key, backbone, image, start, polish, guidance, 0.004, report)
    return Drawn(image, collage)


def rework(
    key: PRNGKeyArray,
    exemplar: Float[Array, "h w c"],
    start: Float[Array, "H W c"],
    progress: Progress | None,
    *,
    backbone: Backbone,
    steps: int | None,
    guidance: Guidance,
    extras: Extras | None = None,
    mask: Array | None = None,
) -> Float[Array, "H W c"]:
    """Mend a picture at its own size, where `mask` lets it."""
    shape, steps = (len(start), start.shape[1]), steps or _REWORKING_STEPS
    patches = _MENDING[0].within(exemplar.shape)
    crowded = len(guidance.turns) * patches > _MOST_PATCHES
    copies = guidance if 2 * patches > _MOST_PATCHES else guidance.varied()
    scale = _scale(backbone, exemplar, shape, 1, copies, _MENDING[crowded:], steps, extras)
    if scale is None:
        return start
    return _descend(
        key, backbone, start, start, scale._replace(mask=mask), guidance, 0.02, progress
    )


def mend_hole(
    key: PRNGKeyArray,
    collage: Collage,
    picture: Float[Array, "h w c"],
    usable: np.ndarray,
    hole: np.ndarray,
    progress: Progress | None,
    *,
    backbone: Backbone,
    steps: int | None,
) -> Collage:
    """Rework a `picture` whose hole the collage has filled, and move the collage to follow."""
    shrink = min(_HOLE_SIDE / math.sqrt(hole.size), 1)
    height, width = (max(round(side * shrink / 32), 1) * 32 for side in hole.shape)
    inside, guidance = jnp.asarray(hole[..., None], jnp.float32), Guidance({}, known=usable)
    small, mask = (jnp.clip(resize(x, (height, width)), 0, 1) for x in (picture, inside))
    options: dict[str, Any] = {"backbone": backbone, "steps": steps, "guidance": guidance}
    image = rework(key, small, small, progress, mask=mask, **options)
    return collage.traced(key, picture + inside * resize(image - small, hole.shape))


def _descend(
    key: PRNGKeyArray,
    backbone: Backbone,
    image: Float[Array, "h w c"],
    anchor: Float[Array, "h w c"],
    scale: Scale,
    guidance: Guidance,
    rate: float,
    progress: Progress | None,
) -> Float[Array, "H W c"]:
    """Take a scale's steps, holding the finest statistics to those of `anchor`."""
    small = resize(anchor, scale.shape, wraps=guidance.tile)

    def loss_in(window: Window) -> Objective:
        loss, terms = scale.loss_in(window), _fine_terms(backbone, window.view(small))
        return loss.replace(terms=loss.terms + [term.replace(weight=_ANCHOR) for term in terms])

    # Adam's steps don't shrink with the gradient, so they would swamp a nearly flat picture.
    contrast = jnp.sqrt(jnp.max(jnp.var(anchor, axis=(0, 1))))
    adam = Adam(
        rate=jnp.minimum(rate, contrast), decay_steps=scale.steps, smooth=True, wraps=guidance.tile
    )
    return optimise_scales(key, image, [scale._replace(loss_in=loss_in)], guidance, adam, progress)


def _fine_terms(backbone: Backbone, image: Float[Array, "h w c"]) -> list[Term]:
    features = features_at(backbone, image, ("relu1_1", "relu2_1"), "reflect")
    return [*gram_terms(features), grain_term(image)]


def paper(
    key: PRNGKeyArray,
    exemplar: Float[Array, "h w c"],
    shape: tuple[int, int],
    progress: Progress | None,
    *,
    backbone: Backbone,
    steps: int | None,
    guidance: Guidance,
    extras: Extras | None = None,
) -> Float[Array, "H W c"]:
    """Four scales from noise. Without guides, the last two fifths of each add the finest layer."""
    steps = steps or 500
    late = 0 if guidance.maps else 2 * steps // 5
    size = shape if guidance.tile else (max(shape[0], 32), max(shape[1], 32))
    scales = [
        scale
        for factor in (0.25, 0.5, 0.75, 1)
        for kinds, count in ((_PUBLISHED, steps - late), ((_FINEST, *_PUBLISHED), late))
        if count
        and (scale := _scale(backbone, exemplar, size, factor, guidance, kinds, count, extras))
    ]
    start = _scatter(key, exemplar, scales[0].shape, guidance)
    image = optimise_scales(key, start, scales, guidance, Adam(rate=0.01), progress)
    return image[: shape[0], : shape[1]]


def _scale(
    backbone: Backbone,
    exemplar: Float[Array, "h w c"],
    shape: tuple[int, int],
    factor: float | int,
    guidance: Guidance,
    kinds: tuple[Patches, ...],
    steps: int,
    extras: Extras | None,
) -> Scale | None:
    """None if the exemplar or the result is too small at this scale."""
    small, size = resize(exemplar, scaled(exemplar.shape, factor)), scaled(shape, factor)
    seen = tuple(side + 2 * RIM * guidance.tile for side in size)
    if min(seen) < 16 or not any(kind.suits(small.shape, seen) for kind in kinds):
        return None

    def loss_in(window: Window) -> Objective:
        terms = correspondence_terms(backbone, small, window, guidance, kinds)
        return Objective(backbone, terms + (extras(window) if extras else []), "reflect")

    return Scale(size, loss_in, steps)


def _scatter(
    key: PRNGKeyArray, exemplar: Float[Array, "h w c"], shape: tuple[int, int], guidance: Guidance
) -> Float[Array, "H W c"]:
    """Pixels of the exemplar at random, each from where the guides are as they are wanted."""
    picking, ours, theirs = jax.random.split(key, 3)
    known = guidance.usable(exemplar.shape)[0].ravel()
    chosen = jax.random.choice(picking, len(known), (4096,), p=known / jnp.sum(known))
    wanted = [0.05 * jax.random.uniform(ours, (shape[0] * shape[1], 2))]
    offered = [0.05 * jax.random.uniform(theirs, (len(chosen), 2))]
    for kind, (source, target, _) in guidance.maps.items():
        if kind != "orientation":
            wanted.append(resize(target, shape).reshape(-1, target.shape[-1]))
            offered.append(source.reshape(-1, source.shape[-1])[chosen])
    queries, keys = (jnp.concatenate(parts, axis=-1)[:, None] for parts in (wanted, offered))
    matches = nearest(queries, index_patches(keys), jnp.ones(len(chosen), bool))
    return exemplar.reshape(-1, exemplar.shape[-1])[chosen[matches]].reshape(*shape, -1)

"""Guided correspondence (Zhou et al., 2023): each neural patch is to single out a source's.

`Paper` goes from noise through four scales. `Fast` is ours, and starts from patch synthesis.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from texjax.arrays import Shape, scaled
from texjax.errors import InputError
from texjax.guides.maps import Guides
from texjax.images.exemplar import Canvas, Exemplar
from texjax.networks.backbone import Backbone
from texjax.neural.correspondence import PUBLISHED, Patches, correspondence_terms
from texjax.neural.gram import grain_term, gram_terms
from texjax.neural.history import History
from texjax.neural.loop import cost
from texjax.neural.objective import Term, features_at
from texjax.neural.optimiser import LBFGS, Adam
from texjax.neural.problem import Problem, Scale
from texjax.neural.settings import Settings
from texjax.neural.windows import RIM, Window
from texjax.ops.nearest import index_patches, nearest
from texjax.ops.pyramid import resize
from texjax.patch.fast import find_field
from texjax.patch.field import NearestNeighbourField, Result
from texjax.runtime.progress import Progress, share

_STEPS = 16  # of a scale, by default
_REFINING_STEPS = 50  # in a transfer or a hole
_GRAIN_STEPS = 16
_LAST_STEPS = 10
_PATCH_WORK = 2  # in steps at full size
_ANCHOR_WEIGHT = 5.0
_LAST_ANCHOR_WEIGHT = 10.0
_HOLE_SIDE = 224  # of the square with the area that a hole and its surroundings are refined at
_FINEST = Patches("relu1_1")
# A small patch, among mirror images too, nearly always finds a match in which a line goes on.
_SMALL = Patches("relu2_1", 5, 3, shared=False), Patches("relu3_1", 3, 2, shared=False)
_SMALL_OCCURRENCE = 0.4  # their share of the penalty
_MOST_PATCHES = 3000  # over all copies; with more at full size, relu2_1 is left out

# What transfer and editing add to the objective, in a window of the result.
MoreTerms = Callable[[Window], list[Term]]


class Fast(NamedTuple):
    """Start from patch's best preset, optimise its seams at half size, and all of it at full size.

    After each scale the image is redrawn from the exemplar's own pixels. That brings back the
    detail, and removes the ghosts that a line leaves where it has moved. The pixels' grain is then
    restored, before a few small steps on the whole loss. By default, those are the only steps at
    full size. Cosines ignore contrast, so a Gram loss holds the finest statistics to a quilt's.
    """

    more: MoreTerms | None = None

    def run(self, problem: Problem, key: PRNGKeyArray, progress: Progress | None) -> Result:
        scales, shape, steps = self.scales(problem), problem.canvas.shape, problem.settings.steps
        last = [s._replace(steps=min(s.steps, _LAST_STEPS)) for s in scales if s.shape == shape]
        if steps is None and len(scales) > len(last):
            scales = [scale for scale in scales if scale.shape != shape]
        works = [
            _PATCH_WORK * cost(shape),
            *(scale.steps * cost(scale.shape) for scale in scales),
            cost(shape),
            sum(scale.steps * cost(shape) for scale in last),
        ]

        find = partial(find_field, key, problem.exemplar, problem.canvas, problem.guides)
        field, start = find(share(progress, works, 0), flow=True), problem.start
        if not scales:
            return Result(field.draw(), field)
        anchor = find().draw()  # the plain quilt, which has fewer seams and so is sharper
        for part, scale in enumerate(scales, 1):
            coarse = scale.shape != shape
            if coarse and not problem.guides and problem.start is None:
                scale = scale._replace(mask=field.seams(scale.shape))
            image = start if part == 1 and start is not None else field.draw()
            rate, report = 0.03 if coarse else 0.01, share(progress, works, part)
            image = _descend(problem, key, image, anchor, scale, rate, report)
            field = field.matched_to(jax.random.fold_in(key, part), image)

        grain = Scale(shape, lambda window: [grain_term(window.view(anchor))], _GRAIN_STEPS)
        drawn, most = field.draw(), 3 * _contrast(anchor)  # so that a flat picture gains no grain
        image = problem.optimise(key, drawn, [grain], LBFGS(), share(progress, works, -2))
        image = jnp.clip(image, drawn - most, drawn + most)
        for scale in last:
            report = share(progress, works, -1)
            image = _descend(problem, key, image, anchor, scale, 0.006, report, _LAST_ANCHOR_WEIGHT)
        return Result(image, field)

    def scales(self, problem: Problem) -> list[Scale]:
        exemplar, steps = problem.exemplar, problem.settings.steps
        crowded = len(exemplar.transforms) * PUBLISHED[0].count(exemplar.shape) > _MOST_PATCHES
        flipped = problem._replace(exemplar=exemplar.with_flips())
        scales = (
            _scale(problem, factor, PUBLISHED[crowded:], steps or _STEPS, self.more)
            if factor == 1
            else _scale(flipped, factor, _SMALL, 2 * steps if steps else _STEPS, self.more)
            for factor in problem.settings.scales
        )
        return [scale for scale in scales if scale]


class Paper(NamedTuple):
    """Four scales from noise. Without guides, the last two fifths of each add the finest layer."""

    more: MoreTerms | None = None

    def run(self, problem: Problem, key: PRNGKeyArray, progress: Progress | None) -> Result:
        (height, width), start = problem.canvas.shape, problem.start
        if not problem.canvas.tile and start is None:
            problem = problem._replace(canvas=Canvas((max(height, 32), max(width, 32))))
        if not (scales := self.scales(problem)) or scales[-1].shape != problem.canvas.shape:
            raise InputError(
                "the exemplar or the result has too few patches at these layers. "
                "Use a larger picture, a smaller patch_size or an earlier layer."
            )
        if start is None:
            start = _random_pixels(key, problem.exemplar, scales[0].shape, problem.guides)
        image = problem.optimise(key, start, scales, Adam(rate=0.01), progress)
        return Result(image[:height, :width])

    def scales(self, problem: Problem) -> list[Scale]:
        steps = problem.settings.steps
        assert steps is not None
        late = 0 if problem.guides or problem.settings.layers else 2 * steps // 5
        return [
            scale
            for factor in problem.settings.scales
            for kinds, count in ((PUBLISHED, steps - late), ((_FINEST, *PUBLISHED), late))
            if count and (scale := _scale(problem, factor, kinds, count, self.more))
        ]


def refine(
    problem: Problem,
    key: PRNGKeyArray,
    start: Float[Array, "H W c"],
    progress: Progress | None,
    *,
    more: MoreTerms | None = None,
    mask: Float[Array, "H W 1"] | None = None,
) -> Float[Array, "H W c"]:
    """Optimise a picture of the canvas's size, where `mask` lets it."""
    exemplar = problem.exemplar
    patches = _SMALL[0].count(exemplar.shape)
    crowded = len(exemplar.transforms) * patches > _MOST_PATCHES
    if 2 * patches <= _MOST_PATCHES:
        problem = problem._replace(exemplar=exemplar.with_flips())
    steps = problem.settings.steps or _REFINING_STEPS
    if (scale := _scale(problem, 1.0, _SMALL[crowded:], steps, more)) is None:
        return start
    return _descend(problem, key, start, start, scale._replace(mask=mask), 0.02, progress)


def refine_hole(
    settings: Settings,
    backbone: Backbone,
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
    inside, canvas = jnp.asarray(hole[..., None], jnp.float32), Canvas((height, width))
    small, mask = (jnp.clip(resize(x, canvas.shape), 0, 1) for x in (picture, inside))
    problem = Problem(settings, backbone, Exemplar(small, usable), canvas, {}, History())
    image = refine(problem, key, small, progress, mask=mask)
    return field.matched_to(key, picture + inside * resize(image - small, hole.shape))


def _scale(
    problem: Problem, factor: float, kinds: tuple[Patches, ...], steps: int, more: MoreTerms | None
) -> Scale | None:
    """None if the exemplar or the result is too small at this scale."""
    exemplar, kinds = problem.exemplar, _with_settings(kinds, problem.settings)
    small = exemplar._replace(
        pixels=resize(jnp.asarray(exemplar.pixels), scaled(exemplar.shape, factor))
    )
    size = scaled(problem.canvas.shape, factor)
    seen = tuple(side + 2 * RIM * problem.canvas.tile for side in size)
    if min(seen) < 16 or not any(kind.suits(small.shape, seen) for kind in kinds):
        return None

    def terms_in(window: Window) -> list[Term]:
        terms = correspondence_terms(problem.backbone, small, problem.guides, window, kinds)
        return terms + (more(window) if more else [])

    return Scale(size, terms_in, steps)


def _with_settings(kinds: tuple[Patches, ...], settings: Settings) -> tuple[Patches, ...]:
    """A layer that the preset lacks has the patches of its first."""
    own = {kind.layer: kind for kind in kinds}
    assert settings.occurrence is not None
    assert settings.bandwidth is not None
    occurrence = settings.occurrence * (1 if kinds[0].shared else _SMALL_OCCURRENCE)
    return tuple(
        Patches(
            layer,
            settings.patch_size or own.get(layer, kinds[0]).size,
            settings.stride or own.get(layer, kinds[0]).stride,
            occurrence,
            kinds[0].shared,
            settings.bandwidth,
        )
        for layer in settings.layers or own
    )


def _descend(
    problem: Problem,
    key: PRNGKeyArray,
    image: Float[Array, "h w c"],
    anchor: Float[Array, "h w c"],
    scale: Scale,
    rate: float,
    progress: Progress | None,
    weight: float = _ANCHOR_WEIGHT,
) -> Float[Array, "H W c"]:
    """Take a scale's steps, holding the finest statistics to those of `anchor`."""
    tile = problem.canvas.tile
    small = resize(anchor, scale.shape, wraps=tile)

    def terms_in(window: Window) -> list[Term]:
        fine = _fine_terms(problem.backbone, window.view(small))
        return scale.terms_in(window) + [term.replace(weight=weight) for term in fine]

    # Adam's steps don't shrink with the gradient, so they would swamp a nearly flat picture.
    adam = Adam(
        rate=jnp.minimum(rate, _contrast(anchor)), decay_steps=scale.steps, smooth=True, wraps=tile
    )
    return problem.optimise(key, image, [scale._replace(terms_in=terms_in)], adam, progress)


def _contrast(image: Float[Array, "h w c"]) -> Float[Array, ""]:
    return jnp.sqrt(jnp.max(jnp.var(image, axis=(0, 1))))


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

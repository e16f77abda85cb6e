"""Guided correspondence (Zhou et al., 2023): each neural patch is to single out a source's.

`Paper` goes from noise through four scales. `Fast` is ours, and starts from patch synthesis.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from texjax.arrays import Shape, scaled
from texjax.errors import InputError
from texjax.guides.maps import Guides
from texjax.images.exemplar import Canvas, Exemplar
from texjax.neural.correspondence import PUBLISHED, Patches, correspondence_terms
from texjax.neural.gram import GRAIN, gram_measures
from texjax.neural.objective import Term, measured
from texjax.neural.optimiser import LBFGS, Adam, cost
from texjax.neural.problem import RIM, History, Problem, Scale, Window
from texjax.ops.driver import Driver
from texjax.ops.nearest import index_patches, nearest
from texjax.ops.pyramid import resize
from texjax.patch.fast import find_field
from texjax.patch.field import Result

_STEPS = 16  # of a scale, by default
_REFINING_STEPS = 50  # in a transfer or a hole
_GRAIN_STEPS = 16
_LAST_STEPS = 10
_LAST_RATE = 0.0018  # for each of them. More lowers the loss, and parts a colour from its maps.
_ANCHOR_WEIGHT = 5.0  # of the terms that keep the quilt's sharpness, against mending its seams
_ANCHORS = *gram_measures(("relu1_1", "relu2_1")), GRAIN
_FINEST = Patches("relu1_1")
# A small patch, among mirror images too, nearly always finds a match in which a line goes on.
_SMALL = Patches("relu2_1", 5, 3, shared=False), Patches("relu3_1", 3, 2, shared=False)
_SMALL_OCCURRENCE = 0.4  # their share of the penalty
_MOST_PATCHES = 3000  # over all copies; with more at full size, relu2_1 is left out


@dataclass(frozen=True)
class Solver(ABC):
    """What both presets share: the settings of the loss, and any terms that a redrawing adds."""

    occurrence: float | Array
    bandwidth: float | Array
    patch_size: int | None = None
    stride: int | None = None
    more: Callable[[Window], list[Term]] = lambda window: []

    @abstractmethod
    def solve(self, problem: Problem, key: PRNGKeyArray, driver: Driver) -> tuple[Result, History]:
        """Fill the canvas."""

    @abstractmethod
    def scales(self, problem: Problem) -> list[Scale]:
        """List the scales from coarse to fine, less any that has too few patches."""

    def refine(
        self,
        problem: Problem,
        key: PRNGKeyArray,
        start: Float[Array, "H W c"],
        driver: Driver,
        mask: Float[Array, "H W 1"] | None = None,
    ) -> Float[Array, "H W c"]:
        """Optimise a picture of the canvas's size on small patches, where `mask` lets it."""
        exemplar = problem.exemplar
        patches = _SMALL[0].count(exemplar.shape)
        crowded = len(exemplar.transforms) * patches > _MOST_PATCHES
        if 2 * patches <= _MOST_PATCHES:
            problem = problem._replace(exemplar=exemplar.with_flips())
        scale = self._scale(problem, 1.0, _SMALL[crowded:], problem.steps or _REFINING_STEPS)
        if scale is None:
            return driver.finish(start)
        return _anchored(problem, key, start, start, scale._replace(mask=mask), 0.02, driver)[0]

    def _scale(
        self, problem: Problem, factor: float, kinds: tuple[Patches, ...], steps: int
    ) -> Scale | None:
        """Make a scale, or return None if the exemplar or the result is too small at it."""
        exemplar, kinds = problem.exemplar, self._adjusted(kinds, problem.layers)
        pixels = resize(jnp.asarray(exemplar.pixels, jnp.float32), scaled(exemplar.shape, factor))
        small, size = exemplar._replace(pixels=pixels), scaled(problem.canvas.shape, factor)
        seen = tuple(side + 2 * RIM * problem.canvas.tile for side in size)
        if min(seen) < 16 or not any(kind.suits(small.shape, seen) for kind in kinds):
            return None

        def terms_in(window: Window) -> list[Term]:
            terms = correspondence_terms(problem.backbone, small, problem.guides, window, kinds)
            return terms + self.more(window)

        return Scale(size, terms_in, steps)

    def _adjusted(
        self, kinds: tuple[Patches, ...], layers: tuple[str, ...] | None
    ) -> tuple[Patches, ...]:
        """Apply the caller's settings. A layer that the preset lacks has its first's patches."""
        own = {kind.layer: kind for kind in kinds}
        return tuple(
            replace(
                kind := own.get(layer, kinds[0]),
                layer=layer,
                size=self.patch_size or kind.size,
                stride=self.stride or kind.stride,
                occurrence=self.occurrence * (1 if kind.shared else _SMALL_OCCURRENCE),
                bandwidth=self.bandwidth,
            )
            for layer in layers or own
        )


class Fast(Solver):
    """Starts from patch's best preset, and optimises its seams at half size, then all of it.

    After each scale the image is redrawn from the exemplar's own pixels. That brings back the
    detail, and removes the ghosts that a line leaves where it has moved. The pixels' grain is then
    restored, before a few small steps on the whole loss. By default, those are the only steps at
    full size. Cosines ignore contrast, so a Gram loss holds the finest statistics to a quilt's.
    """

    def solve(self, problem: Problem, key: PRNGKeyArray, driver: Driver) -> tuple[Result, History]:
        scales, shape, history = self.scales(problem), problem.canvas.shape, []
        find = partial(find_field, key, problem.exemplar, problem.canvas, problem.guides)
        if not scales:
            field = find(driver, flow=True)
            return Result(field.draw(), field), []
        last = [s._replace(steps=min(s.steps, _LAST_STEPS)) for s in scales if s.shape == shape]
        if problem.steps is None and len(scales) > len(last):
            scales = [scale for scale in scales if scale.shape != shape]
        # Each patch synthesis takes about as long as one step at full size, and so does the grain.
        step, ending = cost(shape), sum(scale.work for scale in last)
        works = step, step, *(scale.work for scale in scales), step, ending
        quilting, flowing, *drivers, graining, finishing = driver.split(works)

        anchor = find(quilting).draw()  # The plain quilt has fewer seams, and so is sharper.
        field = find(flowing, flow=True)
        for number, (scale, part) in enumerate(zip(scales, drivers, strict=True), 1):
            coarse = scale.shape != shape
            if coarse and not problem.guides and problem.start is None:
                scale = scale._replace(mask=field.seams(scale.shape))
            image = field.draw() if number > 1 or problem.start is None else problem.start
            rate = 0.03 if coarse else 0.01
            image, values = _anchored(problem, key, image, anchor, scale, rate, part)
            field = field.matched_to(jax.random.fold_in(key, number), image)
            history += values

        grain = Scale(
            shape, lambda w: measured(None, w.view(anchor), (GRAIN,), "reflect"), _GRAIN_STEPS
        )
        drawn, most = field.draw(), 3 * _contrast(anchor)  # so that a flat picture gains no grain
        image, values = problem.optimise(key, drawn, [grain], LBFGS(), graining)
        image, history = jnp.clip(image, drawn - most, drawn + most), history + values
        for scale in last:
            rate = _LAST_RATE * scale.steps
            image, values = _anchored(problem, key, image, anchor, scale, rate, finishing)
            history += values
        return Result(image, field), history

    def scales(self, problem: Problem) -> list[Scale]:
        exemplar, steps = problem.exemplar, problem.steps
        crowded = len(exemplar.transforms) * PUBLISHED[0].count(exemplar.shape) > _MOST_PATCHES
        flipped = problem._replace(exemplar=exemplar.with_flips())
        scales = (
            self._scale(problem, factor, PUBLISHED[crowded:], steps or _STEPS)
            if factor == 1
            else self._scale(flipped, factor, _SMALL, 2 * steps if steps else _STEPS)
            for factor in problem.factors
        )
        return [scale for scale in scales if scale]


class Paper(Solver):
    """Goes from noise by Adam. Without guides, the last two fifths of each scale add relu1_1."""

    def solve(self, problem: Problem, key: PRNGKeyArray, driver: Driver) -> tuple[Result, History]:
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
        image, history = problem.optimise(key, start, scales, Adam(rate=0.01), driver)
        return Result(image[:height, :width]), history

    def scales(self, problem: Problem) -> list[Scale]:
        steps = problem.steps
        assert steps is not None
        late = 0 if problem.guides or problem.layers else 2 * steps // 5
        return [
            scale
            for factor in problem.factors
            for kinds, count in ((PUBLISHED, steps - late), ((_FINEST, *PUBLISHED), late))
            if count and (scale := self._scale(problem, factor, kinds, count))
        ]


def _anchored(
    problem: Problem,
    key: PRNGKeyArray,
    image: Float[Array, "h w c"],
    anchor: Float[Array, "h w c"],
    scale: Scale,
    rate: float,
    driver: Driver,
) -> tuple[Float[Array, "H W c"], History]:
    """Take a scale's steps, holding the finest statistics to those of `anchor`."""
    tile = problem.canvas.tile
    small = resize(anchor, scale.shape, wraps=tile)

    def terms_in(window: Window) -> list[Term]:
        fine = measured(problem.backbone, window.view(small), _ANCHORS, "reflect")
        return scale.terms_in(window) + [term.replace(weight=_ANCHOR_WEIGHT) for term in fine]

    # Adam's steps don't shrink with the gradient, so they would swamp a nearly flat picture.
    adam = Adam(
        rate=jnp.minimum(rate, _contrast(anchor)), decay_steps=scale.steps, smooth=True, wraps=tile
    )
    return problem.optimise(key, image, [scale._replace(terms_in=terms_in)], adam, driver)


def _contrast(image: Float[Array, "h w c"]) -> Float[Array, ""]:
    """Return the standard deviation of the channel that varies most."""
    return jnp.sqrt(jnp.max(jnp.var(image, axis=(0, 1))))


def _random_pixels(
    key: PRNGKeyArray, exemplar: Exemplar, shape: Shape, guides: Guides
) -> Float[Array, "H W c"]:
    """Draw pixels of the exemplar at random, each from where the guides are as they are wanted."""
    key_choice, key_target, key_source = jax.random.split(key, 3)
    pixels, usable = jnp.asarray(exemplar.pixels), exemplar.usable(exemplar.shape)[0].ravel()
    chances = jnp.float32(usable) / jnp.sum(usable, dtype=jnp.float32)
    chosen = jax.random.choice(key_choice, len(usable), (4096,), p=chances)
    wanted = [0.05 * jax.random.uniform(key_target, (shape[0] * shape[1], 2), jnp.float32)]
    offered = [0.05 * jax.random.uniform(key_source, (len(chosen), 2), jnp.float32)]
    for kind, (source, target, _) in guides.items():
        if kind != "orientation":
            wanted.append(resize(jnp.asarray(target), shape).reshape(-1, target.shape[-1]))
            offered.append(jnp.reshape(source, (-1, source.shape[-1]))[chosen])
    queries, keys = (jnp.concatenate(parts, axis=-1)[:, None] for parts in (wanted, offered))
    matches = nearest(queries, index_patches(keys), jnp.ones(len(chosen), bool))
    return pixels.reshape(-1, pixels.shape[-1])[chosen[matches]].reshape(*shape, -1)

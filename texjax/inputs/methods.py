"""The methods. Each is one dataclass: its fields are its settings, and its class holds its limits.

A command checks its request against these before it imports JAX, and patch synthesis never waits
for Flax. So each method imports the code that does its work only when it is run.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, ClassVar, NamedTuple, Self

from texjax.arrays import STATIC, Pixels
from texjax.errors import InputError, check_choice, check_counts

if TYPE_CHECKING:
    import numpy as np
    from jax.typing import DTypeLike
    from jaxtyping import Array, PRNGKeyArray

    from texjax.guides.maps import Guides
    from texjax.images.exemplar import Canvas, Exemplar
    from texjax.networks.backbone import Backbone
    from texjax.neural import gram, guided
    from texjax.neural.objective import Term
    from texjax.neural.optimiser import Optimiser
    from texjax.neural.problem import Problem
    from texjax.neural.texture_loss import Statistic
    from texjax.ops.driver import Driver
    from texjax.patch.field import NearestNeighbourField, Result

PRESETS = ("fast", "paper")
MEMORY = 4.0  # gigabytes, past which a neural method works in blocks


@dataclass(frozen=True, kw_only=True)
class Settings:
    """What every method has: a preset, and the limits that a request is checked against."""

    name: ClassVar[str]
    neural: ClassVar[bool] = False
    default_preset: ClassVar[str] = "fast"
    smallest_exemplar: ClassVar[int]  # pixels a side
    largest_exemplar: ClassVar[int | None] = None  # one with more area than this square is shrunk
    largest_result: ClassVar[dict[str, int]]  # the side of the largest square, for each preset
    guided_presets: ClassVar[tuple[str, ...]] = ()  # those that take guides
    carrying_presets: ClassVar[tuple[str, ...]] = ()  # those that carry a material's maps

    preset: str = field(metadata=STATIC)

    @classmethod
    def of_preset(cls, preset: str | None) -> Self:
        """Return the method with one preset's settings. None stands for its default preset."""
        return cls(preset=preset or cls.default_preset)


@dataclass(frozen=True, kw_only=True)
class Patch(Settings):
    """Patch synthesis, which copies pieces of the exemplar. It has no settings but its preset."""

    name = "patch"
    default_preset = "best"
    smallest_exemplar = 16
    largest_result: ClassVar = {"fast": 16384, "best": 16384, "paper": 2048}
    guided_presets = carrying_presets = ("fast", "best")

    def paint(
        self,
        key: PRNGKeyArray,
        exemplar: Exemplar,
        canvas: Canvas,
        guides: Guides,
        driver: Driver,
        maps: Sequence[Pixels],
    ) -> Result:
        """Fill the canvas. With the best preset, a material's `maps` count in the matching."""
        from texjax.patch import fast, paper

        if self.preset == "best":
            return fast.synthesize_best(key, exemplar, canvas, guides, driver, maps)
        synthesize = paper.synthesize if self.preset == "paper" else fast.synthesize
        return synthesize(key, exemplar, canvas, guides, driver)


class Defaults(NamedTuple):
    """A neural preset's steps at full size, its scales, and the names of its loss's terms."""

    steps: int | None  # None if each scale has a number of its own
    scales: tuple[float, ...]
    terms: tuple[str, ...]


@dataclass(frozen=True, kw_only=True)
class Neural(Settings, ABC):
    """A method that optimises an image against a network's features.

    `make_method` explains each setting. None stands for the preset's, which varies by scale.
    """

    neural = True
    smallest_exemplar = 32
    largest_exemplar = 512
    largest_result: ClassVar = dict.fromkeys(PRESETS, 4096)
    bytes_per_pixel: ClassVar[dict[str, int]]  # of working memory, which decides a block's size
    defaults: ClassVar[dict[str, Defaults]]

    steps: int | None = field(metadata=STATIC)
    layers: tuple[str, ...] | None = field(default=None, metadata=STATIC)
    scales: tuple[float, ...] = field(metadata=STATIC)
    loss_weights: dict[str, float | Array]
    extra_terms: dict[str, Term] = field(default_factory=dict)
    statistics: tuple[tuple[str, Statistic], ...] = field(default=(), metadata=STATIC)
    optimiser: Optimiser | None = None
    dtype: DTypeLike | None = field(default=None, metadata=STATIC)

    @classmethod
    def of_preset(cls, preset: str | None) -> Self:
        steps, scales, terms = cls.defaults[preset := preset or cls.default_preset]
        weights: dict[str, float | Array] = dict.fromkeys(terms, 1.0)
        return cls(preset=preset, steps=steps, scales=scales, loss_weights=weights)

    @abstractmethod
    def solver(self) -> gram.FromNoise | guided.Solver:
        """Return what lists the scales of a `Problem`, and solves it."""

    def pose(
        self,
        backbone: Backbone,
        exemplar: Exemplar,
        canvas: Canvas,
        guides: Guides,
        memory: float = MEMORY,
    ) -> Problem:
        """Describe one synthesis with these settings, to be done in about `memory` gigabytes."""
        from texjax.neural.problem import Problem
        from texjax.neural.texture_loss import Choice

        return Problem(
            backbone if self.dtype is None else backbone.replace(dtype=self.dtype),
            exemplar,
            canvas,
            guides,
            steps=self.steps,
            layers=self.layers,
            factors=self.scales,
            loss_weights=self.loss_weights,
            extra_terms=tuple(self.extra_terms.values()),
            statistics=Choice((), self.statistics),
            optimiser=self.optimiser,
            block_pixels=int(memory * 1e9 / self.bytes_per_pixel[self.preset]),
        )


@dataclass(frozen=True, kw_only=True)
class Gram(Neural):
    """Gram-matrix synthesis (Gatys et al., 2015)."""

    name = "gram"
    bytes_per_pixel: ClassVar = {"fast": 4000, "paper": 4500}
    defaults: ClassVar = {
        "fast": Defaults(None, (0.25, 0.5, 1.0), ("gram", "grain", "colour")),
        "paper": Defaults(2000, (1.0,), ("gram",)),
    }

    def solver(self) -> gram.FromNoise:
        from texjax.neural import gram

        return gram.PAPER if self.preset == "paper" else gram.FAST


@dataclass(frozen=True, kw_only=True)
class Own(Neural):
    """A caller's choice of `texture_loss`'s terms, from noise and from coarse to fine."""

    name = "own"
    bytes_per_pixel: ClassVar = {"fast": 6000}
    defaults: ClassVar = {"fast": Defaults(None, (0.25, 0.5, 1.0), ())}

    terms: tuple[str, ...] = field(default=(), metadata=STATIC)

    def solver(self) -> gram.FromNoise:
        from texjax.neural import gram
        from texjax.neural.texture_loss import Choice

        return replace(gram.FAST, measure=Choice(self.terms), padding="reflect")


@dataclass(frozen=True, kw_only=True)
class DeepCorrelation(Neural):
    """Gram-matrix synthesis with deep correlations (Sendik and Cohen-Or, 2017)."""

    name = "deepcorr"
    bytes_per_pixel: ClassVar = {"fast": 6000, "paper": 7000}
    defaults: ClassVar = {
        "fast": Defaults(
            None, (0.5, 1.0), ("gram", "correlation", "diversity", "smoothness", "grain", "colour")
        ),
        "paper": Defaults(300, (1.0,), ("gram", "correlation", "diversity", "smoothness")),
    }

    def solver(self) -> gram.FromNoise:
        from texjax.neural import deepcorr

        return deepcorr.PAPER if self.preset == "paper" else deepcorr.FAST


@dataclass(frozen=True, kw_only=True)
class Guided(Neural):
    """Synthesis by guided correspondence (Zhou et al., 2023)."""

    name = "guided"
    largest_exemplar = 384
    bytes_per_pixel: ClassVar = {"fast": 5000, "paper": 7000}
    guided_presets = PRESETS
    carrying_presets = ("fast",)
    defaults: ClassVar = {
        "fast": Defaults(None, (0.5, 1.0), ("correspondence", "gram", "grain")),
        "paper": Defaults(500, (0.25, 0.5, 0.75, 1.0), ("correspondence",)),
    }

    occurrence: float | Array = 0.05
    patch_size: int | None = field(default=None, metadata=STATIC)
    stride: int | None = field(default=None, metadata=STATIC)
    bandwidth: float | Array = 0.5

    def solver(self) -> guided.Solver:
        from texjax.neural import guided

        solver = guided.Paper if self.preset == "paper" else guided.Fast
        return solver(self.occurrence, self.bandwidth, self.patch_size, self.stride)

    def refine_hole(
        self,
        backbone: Backbone,
        key: PRNGKeyArray,
        field: NearestNeighbourField,
        picture: Array,
        usable: np.ndarray,
        hole: np.ndarray,
        driver: Driver,
    ) -> NearestNeighbourField:
        """Refine a `picture` whose hole the field has filled, and move the field to follow."""
        from texjax.images.exemplar import Canvas, Exemplar
        from texjax.neural.redrawing import refine_hole

        problem = self.pose(backbone, Exemplar(picture, usable), Canvas(hole.shape), {})
        return field.matched_to(key, refine_hole(self.solver(), problem, key, hole, driver))


METHODS: dict[str, type[Settings]] = {
    method.name: method for method in (Patch, Gram, DeepCorrelation, Guided)
}


def check_preset(method: str, preset: object) -> None:
    """Refuse a method that doesn't exist, or a preset that it lacks."""
    check_choice("method", method, METHODS)
    if isinstance(preset, str) and preset == "best" and method != "patch":
        raise InputError(
            f"only the patch method has a best preset. For {method}, choose fast or paper."
        )
    if preset is not None:
        check_choice("preset", preset, METHODS[method].largest_result)


def as_method(
    method: object, preset: str | None, steps: int | None, backbone: object = None
) -> Settings:
    """Check a method or its name against the arguments that go beside it, and apply those."""
    if not isinstance(method, Settings):
        check_choice("method", method, METHODS)
        check_preset(str(method), preset)
        method = METHODS[str(method)].of_preset(preset)
    elif preset not in (None, "fast", method.preset):
        raise InputError(f"the method has the {method.preset} preset. Give make_method the other.")
    if isinstance(method, Neural) and steps is not None:
        check_counts(steps=steps)
        return replace(method, steps=int(steps))
    if not method.neural and (steps is not None or backbone is not None):
        raise InputError(
            f"the {method.name} method takes no steps, backbone or weights. "
            "Leave them out, or choose gram, deepcorr or guided."
        )
    return method

"""One synthesis by a neural method: all that its scales share, and the loop over them."""

from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from texjax.guides.maps import Guides
from texjax.images.exemplar import Canvas, Exemplar
from texjax.networks.backbone import Backbone
from texjax.neural.history import History
from texjax.neural.loop import Level, cost, run_level
from texjax.neural.objective import Objective, Term
from texjax.neural.optimiser import Optimiser
from texjax.neural.settings import Settings
from texjax.neural.windows import RIM, Window, split
from texjax.ops.pyramid import resize
from texjax.runtime.progress import Progress, share


class Scale(NamedTuple):
    """A `Level` whose terms are made for each window."""

    shape: tuple[int, int]
    terms_in: Callable[[Window], list[Term]]
    steps: int
    padding: str = "reflect"
    mask: Float[Array, "h w 1"] | None = None
    rim: int = RIM
    noise: Float[Array, "h w c"] | None = None  # that is added to its start


class Problem(NamedTuple):
    settings: Settings
    backbone: Backbone
    exemplar: Exemplar
    canvas: Canvas
    guides: Guides
    history: History  # which each step is added to
    block_pixels: int = 1 << 62  # the most that may be optimised at once
    start: Float[Array, "h w c"] | None = None  # in place of the method's own

    def levels(self, scale: Scale) -> Iterator[tuple[Window, Level]]:
        """One for each block, with the caller's terms and weights."""

        def level(window: Window) -> Level:
            mask = None if scale.mask is None else window.cut(scale.mask)
            if not window.whole:
                mask = window.free if mask is None else mask * window.free
            terms = [*scale.terms_in(window), *self.settings.extra_terms.values()]
            weights = self.settings.loss_weights
            loss = Objective(self.backbone, terms, scale.padding, window.rim, weights)
            return Level(window.own_shape, loss, scale.steps, mask)

        return ((window, level(window)) for window in self._windows(scale))

    def optimise(
        self,
        key: PRNGKeyArray,
        image: Float[Array, "h w c"],
        scales: Sequence[Scale],
        optimiser: Optimiser,
        progress: Progress | None,
    ) -> Float[Array, "H W c"]:
        """Each scale starts from the last one's result. The caller's optimiser comes first."""
        optimiser = self.settings.optimiser or optimiser
        works = [s.steps * cost(window.shape) for s in scales for window in self._windows(s)]
        reports = (share(progress, works, number) for number in range(len(works)))
        for scale in scales:
            if image.shape[:2] != scale.shape:
                image = resize(image, scale.shape, wraps=self.canvas.tile)
            image = image if scale.noise is None else image + scale.noise
            for window, level in self.levels(scale):
                block = run_level(
                    key, window.cut(image), level, optimiser, next(reports), self.history
                )[1]
                image = block if window.whole else jnp.asarray(image).at[window.indices].set(block)
        return image

    def _windows(self, scale: Scale) -> list[Window]:
        return split(scale.shape, scale.rim if self.canvas.tile else None, self.block_pixels)

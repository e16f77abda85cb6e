"""What patch synthesis works out from an exemplar before it places anything."""

from typing import NamedTuple

import jax
from jaxtyping import Array, Float

from texjax.arrays import Pixels, Shape
from texjax.patch.candidates import Candidates, make_candidates
from texjax.patch.features import Features, make_features
from texjax.patch.plan import Blocks, Plan, integers
from texjax.patch.source import Source, as_variable, framed, shrink
from texjax.runtime.progress import Meter, Progress

FLOW_WORK = 80


class PreparedExemplar(NamedTuple):
    """An exemplar's pyramid and features, with the plan for a result of `shape`."""

    plan: Plan
    shape: Shape
    sources: list[Source]  # at each scale, from its own down to the quilt's
    features: Features
    weights: Float[Array, "h w"] | None  # each pixel's share of the candidates, if not the same
    meter: Meter

    def candidates(self, blocks: Blocks) -> Candidates:
        return make_candidates(
            self.features, self.weights, blocks=blocks, stride=self.plan.clearance
        )


def prepare(
    plan: Plan,
    pixels: Pixels,
    usable: Pixels,
    shape: Shape,
    progress: Progress | None,
    weights: Array | None = None,
) -> PreparedExemplar:
    sources = [as_variable(Source(framed(pixels), framed(usable)))]
    for _ in range(plan.halvings):
        sources.append(shrink(sources[-1]))
    features = make_features(
        jax.lax.stop_gradient(sources[-1]),
        integers(plan.cell),
        integers(plan.least_cell),
        frame=plan.frame,
        blocks=plan.blocks,
        stride=plan.clearance,
    )
    if weights is not None:
        step = 1 << plan.halvings
        weights = framed(weights[::step, ::step])[: plan.frame[0], : plan.frame[1]]
    # The unit of work is optimising at the quilt's scale. Each finer scale has four times as much.
    meter = Meter(progress, 8 + FLOW_WORK * plan.flow + sum(4**n for n in range(plan.halvings + 1)))
    return PreparedExemplar(plan, shape, sources, features, weights, meter)

"""Patch synthesis as texjax does it: lay large blocks, mend their seams, then heal and draw.

Up to the last stage the result is only a field of offsets into the exemplar, so any further
channels come along, aligned to the pixel.
"""

import math
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int, PRNGKeyArray

from texjax.errors import InputError
from texjax.ops.grids import grid, read
from texjax.synthesis.guides.guidance import Guidance
from texjax.synthesis.patch.catalogue import Catalogue, make_catalogue
from texjax.synthesis.patch.collage import Collage, Drawn
from texjax.synthesis.patch.guide import Guide, make_guide
from texjax.synthesis.patch.healing import Field, enlarge, heal, unroll
from texjax.synthesis.patch.layout import (
    Canvas,
    complete,
    cover,
    empty_canvas,
    open_edges,
    to_patches,
)
from texjax.synthesis.patch.mending import SHIFTS, mend
from texjax.synthesis.patch.plan import (
    LARGE,
    MENDING,
    TRIMMING,
    Blocks,
    Plan,
    field_shape,
    integers,
    make_plan,
    period,
    reach,
)
from texjax.synthesis.patch.shading import FADE, even_out
from texjax.synthesis.patch.source import Source, frame, shrink
from texjax.synthesis.patch.steering import Steering, steerings, territories
from texjax.synthesis.pictures import has_alpha, opaque
from texjax.synthesis.progress import Meter, Progress, preview
from texjax.synthesis.sheets import as_sheet, shares

_HEALING_ROUNDS = 3
_STEERED_ROUNDS = 10
_CELLS_A_PART = 1 << 17  # between two reports of progress


class Bench(NamedTuple):
    """An exemplar that is ready to be laid out as a result of `shape`."""

    plan: Plan
    shape: tuple[int, int]
    sources: list[Source]  # at each scale, from its own down to the layout's
    guide: Guide
    shares: Any
    meter: Meter

    def catalogue(self, blocks: Blocks) -> Catalogue:
        return make_catalogue(self.guide, self.shares, blocks=blocks, stride=self.plan.clearance)


def synthesize(
    key: PRNGKeyArray,
    exemplar: Any,
    shape: tuple[int, int],
    progress: Progress | None,
    *,
    guidance: Guidance,
) -> Drawn:
    collage = compose(key, exemplar, shape, progress, guidance)
    if labels := guidance.maps.get("labels"):
        source = as_sheet(guidance.copies(labels.source, "labels"))
        collage = collage._replace(labels=Steering(source, labels.target))
    return Drawn(collage.draw(), collage)


def compose(
    key: PRNGKeyArray,
    exemplar: Any,
    shape: tuple[int, int],
    progress: Progress | None,
    guidance: Guidance,
    typical: tuple[int, int] | None = None,
) -> Collage:
    """If the exemplar is a sheet of samples, `typical` is the size that blocks are to suit."""
    pixels, usable, weights = exemplar, opaque(exemplar), None
    if len(guidance.turns) > 1:
        copies = guidance.copies(exemplar)
        pixels, usable = as_sheet(copies), as_sheet(opaque(copies) & guidance.usable(usable.shape))
    elif guidance.known is not None:
        usable = usable & guidance.known
    if len(guidance.boxes) > 1:
        weights = as_sheet(guidance.copies(shares(guidance.boxes)[..., None], "shares"))[..., 0]
    # A block that is wider than the tile would have to match itself.
    block = min(shape) * 2 // 3 if guidance.tile else None
    options: dict[str, Any] = {"alpha": has_alpha(exemplar), "tile": guidance.tile, "block": block}
    typical = typical or _typical(exemplar, guidance)
    plan = make_plan(typical, usable.shape, shape, **options)
    bench = set_up(plan, pixels, usable, shape, progress, weights)

    broad, fine = jax.lax.stop_gradient(steerings(guidance))
    broad = broad and broad.halved(plan.halvings)
    if len(guidance.boxes) > 1:
        luck, side = jax.random.fold_in(key, 2), typical[0] // 3
        broad = territories(luck, guidance, shape, side, plan.halvings)
    canvas, wrap = _cover(key, bench, broad, alpha=has_alpha(exemplar)), None
    if plan.tile:
        wrap = period(shape, plan.halvings)
        canvas = open_edges(canvas, bench.guide.cell, wrap, blocks=plan.blocks)
        luck, catalogue = jax.random.fold_in(key, 1), bench.catalogue(plan.blocks)
        gaps = None, wrap, integers([0, 0])
        canvas = complete(luck, bench.guide, catalogue, canvas, *gaps, broad, blocks=plan.blocks)
    offsets = mended(bench, canvas, broad, wrap, trim=bool(guidance.maps))
    return healed(key if fine else None, bench, offsets, fine)


def set_up(
    plan: Plan,
    pixels: Any,
    usable: Any,
    shape: tuple[int, int],
    progress: Progress | None,
    weights: Any = None,
) -> Bench:
    sources = [frame((pixels, usable))]
    for _ in range(plan.halvings):
        sources.append(shrink(sources[-1]))
    cells = integers(plan.cell), integers(plan.least_cell)
    options: dict[str, Any] = {"frame": plan.frame, "blocks": plan.blocks, "stride": plan.clearance}
    guide = make_guide(jax.lax.stop_gradient(sources[-1]), *cells, **options)
    if weights is not None:
        step, (rows, columns) = 1 << plan.halvings, plan.frame
        weights = jnp.pad(weights[::step, ::step], ((0, rows), (0, columns)))[:rows, :columns]
    # Work is counted in healings of the layout's scale. Each finer scale has four times as much.
    meter = Meter(progress, 8 + sum(4**level for level in range(plan.halvings + 1)))
    return Bench(plan, shape, sources, guide, weights, meter)


def _typical(exemplar: Any, guidance: Guidance) -> tuple[int, int]:
    """One size for several exemplars, such that its blocks fit in the smallest."""
    if len(guidance.boxes) < 2:
        return exemplar.shape[:2]
    mean = np.exp(np.mean([np.log(box.height * box.width) for box in guidance.boxes]) / 2)
    side = math.floor(min(mean, 1.25 * min(min(box[2:]) for box in guidance.boxes)))
    return side, side


def _cover(key: PRNGKeyArray, bench: Bench, steering: Steering | None, *, alpha: bool) -> Canvas:
    plan, catalogue = bench.plan, bench.catalogue(bench.plan.blocks)
    if alpha and not isinstance(catalogue.fits, jax.core.Tracer) and not catalogue.fits.any():
        raise InputError(
            "the exemplar is too transparent: patch synthesis needs an opaque square of about "
            f"{plan.room} pixels. Crop it to the texture, or flatten it."
        )
    canvas = empty_canvas(plan.canvas, plan.blocks)
    extent = reach(bench.shape, plan.halvings, plan.stride)
    parts = 1 + canvas.filled.size // _CELLS_A_PART
    for part in range(parts):
        share = extent, integers([part, parts])
        canvas = cover(key, bench.guide, catalogue, canvas, *share, steering, blocks=plan.blocks)
        bench.meter.add(canvas, 4 / parts)
    return canvas


def mended(
    bench: Bench,
    canvas: Canvas,
    steering: Steering | None,
    wrap: Int[Array, "2"] | None,
    *,
    trim: bool,
) -> Int[Array, "n m 2"]:
    """The offsets of the patches at the layout's scale. `wrap` is the period of the canvas."""
    plan, guide, offsets = bench.plan, bench.guide, canvas.offsets
    margin = plan.blocks.margin if wrap is None else 0
    start = np.array(bench.shape) // (2 * plan.cell << plan.halvings) * plan.tile
    kinds = [] if plan.blocks != LARGE else [MENDING, TRIMMING] if trim else [MENDING]
    for kind in kinds:
        catalogue = bench.catalogue(kind)
        for shift in SHIFTS:
            layout = offsets, canvas.filled, integers(start + shift * kind.size // 4)
            offsets = mend(guide, catalogue, *layout, steering, wrap, blocks=kind, margin=margin)
            bench.meter.add(offsets, 4 / len(SHIFTS) / len(kinds))
    size = bench.shape, plan.halvings, plan.stride
    options: dict[str, Any] = {"margin": margin, "stride": plan.stride, "shape": field_shape(*size)}
    return to_patches(offsets, guide.cell, reach(*size), wrap, **options)


def healed(
    key: PRNGKeyArray | None, bench: Bench, offsets: Int[Array, "n m 2"], steering: Steering | None
) -> Collage:
    """Heal and shade at each scale. With a key, patches also look for a better place at random."""
    plan, shape, guide, meter = bench.plan, bench.shape, bench.guide, bench.meter
    tints = np.zeros((*offsets.shape[:2], guide.sharp.shape[-1]), np.float32)
    field, stride = Field(offsets, jax.device_put(tints)), plan.stride
    rounds = _HEALING_ROUNDS if key is None else _STEERED_ROUNDS
    for level in reversed(range(plan.halvings + 1)):
        source, area = jax.lax.stop_gradient(bench.sources[level]), 4 ** (plan.halvings - level)
        if area > 1:
            field = enlarge(field, shape=field_shape(shape, level, stride))
        extent, wrap = reach(shape, level, stride), period(shape, level) if plan.tile else None
        preview(partial(_glimpse, stride), source.pixels, field.offsets, extent)
        here = steering and steering.halved(level)
        scaled = here and (here if here.trust is not None else here.scaled(guide.deviation))
        for number in range(rounds):
            luck = None if key is None else jax.random.fold_in(key, level * rounds + number)
            offsets = heal(source, field.offsets, extent, wrap, scaled, luck, stride=stride)
            field = field._replace(offsets=offsets)
            meter.add(field, area / (rounds + 1))
        fade = jax.device_put(np.float32(FADE / area))
        regions = here.target if here and here.trust is None else None
        shades = even_out(source, field, guide.deviation, fade, wrap, regions, stride=stride)
        field = field._replace(tints=shades)
        field = field if wrap is None else unroll(field, wrap, stride=stride)
        meter.add(field, area / (rounds + 1))
    return Collage(bench.sources[0], meter.finish(field), guide.deviation, stride, shape, wrap)


def _glimpse(stride: int, pixels: Array, offsets: Array, extent: Array) -> Array:
    """One pixel of each patch."""
    rows, columns = np.asarray(extent) // stride
    return read(pixels, stride * grid(*offsets.shape[:2]) + offsets)[:rows, :columns]

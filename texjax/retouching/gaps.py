"""Exemplar-based inpainting: replacing part of a picture with copies from elsewhere in it.

The picture is its own exemplar, and starts as a nearest-neighbour field whose offsets are all zero.
Its kept pixels are guide channels for the blocks that cover the gap, so lines that run up to the
gap go on through it. If its lines have a lattice, or rows, every block's offset lies on that.

The field's biases level the seams inside the gap, patch by patch. `blend` is a second leveller,
because the gap's outline runs between single pixels, and those outside it must not change.
"""

from collections.abc import Sequence

import jax
import numpy as np
from jaxtyping import PRNGKeyArray
from scipy import ndimage

from texjax.arrays import Pixels
from texjax.images.periods import periods_of_middle
from texjax.inputs.filters import box_mean, depths, enlarged, grown, restored
from texjax.inputs.tracing import namespace, readable, surely, values_of
from texjax.ops.driver import Driver
from texjax.patch import fast
from texjax.patch.best import improve
from texjax.patch.field import NearestNeighbourField
from texjax.patch.flow import FlowTarget
from texjax.patch.guidance import GuideChannels
from texjax.patch.plan import Plan, make_plan
from texjax.patch.quilting import empty_quilt, quilt_gaps
from texjax.patch.source import framed, with_maps

# Bytes of memory at the peak, for each value of a colour or a map, and each pixel of patch flow.
_COLOUR_BYTES, _MAP_BYTES, _FLOW_BYTES = 38, 12, 220
_BLOCK_WEIGHT = 1.5  # of the kept pixels, as guide channels
_PATCH_WEIGHT = 2.5  # and for the small patches
_NEAR = 2.0  # cells; kept pixels within about this of the rest count most
_FAR = 0.15  # and the others for this much
_SPREADS = (1, 3, 9)  # in pixels of the quilt
_SMALLEST_BLOCK = 52  # pixels, where there is room for it


def working_bytes(area: int, layers: Sequence[Pixels], flow_area: float = 0) -> float:
    """Estimate the memory that it takes to fill gaps in so many pixels of a colour and its maps."""
    colours, *others = (layer.shape[-1] for layer in layers)
    return area * (_COLOUR_BYTES * colours + _MAP_BYTES * sum(others)) + _FLOW_BYTES * flow_area


def plan_for(usable: Pixels, depth: int, shape: tuple[int, int] | None = None) -> Plan | None:
    """Plan for blocks that span the hole, or else the largest that have places to come from.

    `shape` is the picture's, if `usable` covers only a part of it. If that is traced, there is
    taken to be room for a block of a third of the picture's side.
    """
    block, whole = max(4 * depth, _SMALLEST_BLOCK), shape or usable.shape
    if values_of(usable) is None:
        return make_plan(usable.shape, whole, whole, block=min(block, min(usable.shape) // 3))
    if not usable.any():
        return None
    clear = ndimage.distance_transform_cdt(np.pad(usable, 1), "chessboard")
    room = 2 * np.quantile(clear[clear > 0], 0.8) - 1
    while (plan := make_plan(usable.shape, whole, whole, block=block)).room > room:
        if block < 4:
            return plan if plan.room < 2 * clear.max() - (2 << plan.halvings) else None
        block = block * 4 // 5
    return plan


def fill_gap(
    key: PRNGKeyArray,
    plan: Plan,
    picture: Pixels,
    shape: tuple[int, int],
    driver: Driver,
    *,
    usable: Pixels,
    kept: Pixels,
    gap: Pixels,
    tone: np.ndarray | None = None,
    maps: Sequence[Pixels] = (),
    outward: bool = False,
) -> NearestNeighbourField:
    """Cover `gap` with blocks, which may spread past it where they agree with the `kept` pixels.

    `tone` is a blur of what the whole picture should be. Blocks then come from where it is alike.
    With patch flow, a material's `maps` count in the matching. An `outward` gap lies around the
    kept pixels, whose edge is then re-quilted however small a part they are.
    """
    joint, cells = plan.flow and len(maps) > 0, plan.quilt
    quilt = empty_quilt(plan, driver)
    plan = plan._replace(atlas=(len(picture), picture.shape[1]), shape=shape)
    matched = readable(with_maps(picture, maps, usable)) if joint else picture
    sources, features = fast.analyse(plan, matched, usable, None, driver)
    periods = driver.call(
        periods_of_middle, jax.lax.stop_gradient(sources[-1].colour), sources[-1].usable
    )
    features, patches = features._replace(periods=periods), plan.patches(plan.halvings, driver)

    def in_frame(array: Pixels, level: int = 0) -> jax.Array:
        return jax.device_put(
            framed(array[:: 1 << level, :: 1 << level], plan.frame(level, driver))
        )

    def for_blocks(channels: GuideChannels) -> GuideChannels:
        return channels.halved(plan.halvings).scaled(_BLOCK_WEIGHT / features.deviation)

    colour = sources[0].colour
    pitch, margin = plan.cell << plan.halvings, plan.clearance + plan.cell << plan.halvings
    xp = namespace(kept, gap)
    nearness = xp.exp(-depths(kept, "chessboard") / (_NEAR * pitch))
    confidence = (kept * (_FAR + nearness)).astype(np.float32)
    guide = GuideChannels(colour, colour, in_frame(confidence[..., None]))
    coarse = for_blocks(guide)
    if tone is not None:
        torus = [side * pitch for side in cells]
        rows, columns = quilt.filled.shape
        wanted = framed(_continued(tone, torus), (rows * pitch, columns * pitch))
        coarse = for_blocks(GuideChannels(in_frame(tone), jax.device_put(wanted)))

    gaps = grown(gap, 2 * margin + 1)[::pitch, ::pitch]
    filled = framed(usable[::pitch, ::pitch] & ~gaps, quilt.filled.shape)
    order = framed(xp.abs(depths(gaps, "taxicab")), quilt.filled.shape)
    period, anchor = patches.period, xp.zeros(2, np.int32)
    if period is None:  # a torus too, with an empty band between the picture's edges
        period = np.array(cells, np.int32) * plan.cell
        sums = (gaps[None] * np.indices(gaps.shape, np.float32)).sum((1, 2))
        anchor = (sums / gaps.sum().clip(1).astype(np.float32)).astype(np.int32)

    placing, mending, flowing, refining = fast.stage_drivers(plan, driver)
    candidates = fast.sample_blocks(plan, features, plan.blocks, driver)
    quilt = quilt._replace(filled=jax.device_put(filled))
    arrays = key, features, candidates, quilt, order, period, anchor, coarse
    quilt = placing.finish(driver.call(quilt_gaps, *arrays, blocks=plan.blocks))
    coarse = for_blocks(guide) if outward else coarse
    outlines = outward or not surely(gap.mean() >= 0.5)
    offsets = fast.requilt(plan, features, quilt, coarse, period, mending, outlines=outlines)
    if plan.flow:
        key_flow = jax.random.fold_in(key, 1)
        target = FlowTarget(patches, None, in_frame(kept, plan.halvings))
        offsets = improve(key_flow, sources[-1], features, target, offsets, plan.cell, flowing)
    guide, deviation = guide.scaled(_PATCH_WEIGHT), features.deviation
    field = fast.refine(
        key,
        plan,
        sources,
        deviation,
        offsets,
        guide,
        refining,
        kept=in_frame(kept),
        periods=periods,
    )
    return field.with_pixels(picture) if joint else field


def _continued(picture: np.ndarray, torus: list[int]) -> np.ndarray:
    """Carry each edge straight on, over the nearer half of the band up to its opposite."""
    rows, columns = (
        np.where(np.arange(whole) < (whole + side) // 2, np.arange(whole).clip(0, side - 1), 0)
        for whole, side in zip(torus, picture.shape, strict=False)
    )
    return picture[rows][:, columns]


def blend_map(
    picture: Pixels, labels: Pixels, field: NearestNeighbourField, hole: Pixels
) -> Pixels:
    """Do as `blend` does for a material's map, which keeps its range, or a mask's values."""
    drawn = readable(field.draw_map(picture, labels))[: len(picture), : picture.shape[1]]
    least, most, flat = (readable(x)[None, None] for x in field.describe_map(picture, labels))
    levelled, xp = blend(picture, drawn, hole, field.plan, robust=False), namespace(drawn)
    return xp.where(hole[..., None], xp.where(flat, drawn, levelled.clip(least, most)), picture)


def blend(
    picture: Pixels, drawn: Pixels, hole: Pixels, plan: Plan, *, robust: bool = True
) -> Pixels:
    """Put `drawn` into the picture's hole, shaded so that the two meet without a step.

    Their difference just outside is carried inward, and fades. If `robust`, a large one is taken
    for two things meeting and not a change of light, and counts for less.
    """
    drawn = readable(drawn)[: len(picture), : picture.shape[1]]
    # The shading is smooth, so in a large picture it is worked out on a coarser grid.
    coarser, xp = max(plan.halvings - 1, 0), namespace(drawn, picture, hole)
    every, finer = np.s_[:: 1 << coarser, :: 1 << coarser], plan.halvings - coarser
    kept, outside = ~hole[every], picture[every]
    ring = (kept & (depths(kept, "taxicab") <= 1 + finer) & ~kept.all())[..., None]
    shares = kept[..., None].astype(np.float32) / kept.sum().clip(1).astype(np.float32)
    centred = outside - (shares * outside).sum((0, 1), keepdims=True)
    steps, usual = outside - drawn[every], 0.25 * (shares * centred**2).sum() + 1e-9
    confidence = 1 / (1 + robust * (steps**2).sum(-1, keepdims=True) / usual)
    known = xp.where(ring, xp.concat([confidence * steps, xp.ones_like(confidence)], axis=-1), 0)

    sums, mode = xp.zeros_like(known), "wrap" if plan.tile else "constant"
    for spread in _SPREADS:
        side = 2 * spread + 1 << finer
        sums += box_mean(box_mean(known, side, mode), side, mode) / spread
    result = enlarged(sums[..., :-1] / (sums[..., -1:] + 0.004), hole.shape)
    result += drawn
    return restored(result.clip(0, 1), picture, ~hole)

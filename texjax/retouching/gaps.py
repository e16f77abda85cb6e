"""Exemplar-based inpainting: replacing part of a picture with copies from elsewhere in it.

The picture is its own exemplar, and starts as a nearest-neighbour field whose offsets are all zero.
Its kept pixels are guide channels for the blocks that cover the gap, so lines that run up to the
gap go on through it.
"""

from collections.abc import Sequence

import jax
import numpy as np
from jaxtyping import PRNGKeyArray
from PIL import Image
from scipy import ndimage

from texjax.arrays import Pixels
from texjax.patch import fast
from texjax.patch.best import improve
from texjax.patch.elements import with_maps
from texjax.patch.field import NearestNeighbourField
from texjax.patch.guide_channels import GuideChannels
from texjax.patch.maps import describe_channels
from texjax.patch.plan import Plan, integers, make_plan, period
from texjax.patch.preparation import prepare
from texjax.patch.quilting import empty_quilt, quilt_gaps
from texjax.patch.source import framed
from texjax.runtime.progress import Progress

WORKING_BYTES = 30  # at least, for each value of the colour that is being redrawn from

_BLOCK_WEIGHT = 1.5  # of the kept pixels, as guide channels
_PATCH_WEIGHT = 2.5
_NEAR = 2.0  # cells; kept pixels within about this of the rest count most
_FAR = 0.15  # and the others for this much
_SPREADS = (1, 3, 9)  # in pixels of the quilt
_SMALLEST_BLOCK = 52  # pixels, where there is room for it


def plan_for(usable: np.ndarray, depth: int, shape: tuple[int, int] | None = None) -> Plan | None:
    """Blocks that span the hole, or else the largest that have enough places to come from.

    `shape` is the picture's, if `usable` covers only a part of it.
    """
    if not usable.any():
        return None
    clear = ndimage.distance_transform_cdt(np.pad(usable, 1), "chessboard")
    room, whole = 2 * np.quantile(clear[clear > 0], 0.8) - 1, shape or usable.shape
    block = max(4 * depth, _SMALLEST_BLOCK)
    while (plan := make_plan(usable.shape, whole, whole, block=block)).room > room:
        if block < 4:
            return plan if plan.room < 2 * clear.max() - (2 << plan.halvings) else None
        block = block * 4 // 5
    return plan


def fill_gap(
    key: PRNGKeyArray,
    plan: Plan,
    picture: np.ndarray,
    shape: tuple[int, int],
    progress: Progress | None,
    *,
    usable: np.ndarray,
    kept: np.ndarray,
    gap: np.ndarray,
    tone: np.ndarray | None = None,
    maps: Sequence[np.ndarray] = (),
    outward: bool = False,
) -> NearestNeighbourField:
    """Blocks cover `gap`, and may spread past it where they agree with the `kept` pixels.

    `tone` is a blur of what the whole picture should be. Blocks then come from where it is alike.
    With patch flow, a material's `maps` count in the matching. An `outward` gap lies around the
    kept pixels, whose edge is then re-quilted however small a part they are.
    """
    joint = plan.flow and len(maps) > 0
    matched = np.asarray(with_maps(picture, maps, usable)) if joint else picture
    prepared = prepare(plan, matched, usable, shape, progress)
    colour = prepared.sources[0].colour
    pitch, margin = plan.cell << plan.halvings, plan.clearance + plan.cell << plan.halvings
    nearness = np.exp(-ndimage.distance_transform_cdt(kept, "chessboard") / (_NEAR * pitch))
    confidence = (kept * (_FAR + nearness)).astype(np.float32)
    guide = GuideChannels(colour, colour, framed(confidence[..., None]))
    gaps = ndimage.maximum_filter(gap, 2 * margin + 1)[::pitch, ::pitch]
    room = [(0, side - used) for side, used in zip(plan.quilt, gaps.shape, strict=True)]
    filled = np.pad(usable[::pitch, ::pitch] & ~gaps, room)
    quilt = empty_quilt(plan.quilt, plan.blocks)._replace(filled=jax.device_put(filled))
    if plan.tile:
        quilt_period, anchor = period(shape, plan.halvings), integers([0, 0])
    else:  # a torus too, with an empty band between the picture's edges
        quilt_period = integers(np.multiply(plan.quilt, plan.cell))
        anchor = integers(np.argwhere(gaps).mean(axis=0))

    def for_blocks(channels: GuideChannels) -> GuideChannels:
        return channels.halved(plan.halvings).scaled(_BLOCK_WEIGHT / prepared.features.deviation)

    coarse = for_blocks(guide)
    if tone is not None:
        torus = [side * pitch for side in plan.quilt]
        coarse = for_blocks(GuideChannels(framed(tone), framed(_continued(tone, torus))))
    depths = abs(ndimage.distance_transform_cdt(gaps, "taxicab"))
    candidates, depths = prepared.candidates(plan.blocks), integers(np.pad(depths, room))
    quilt = quilt_gaps(
        key,
        prepared.features,
        candidates,
        quilt,
        depths,
        quilt_period,
        anchor,
        coarse,
        blocks=plan.blocks,
    )
    coarse = for_blocks(guide) if outward else coarse
    outlines = outward or bool(gap.mean() < 0.5)
    offsets = fast.requilt(prepared, quilt, coarse, quilt_period, outlines=outlines)
    if plan.flow:
        fixed = framed(kept[:: 1 << plan.halvings, :: 1 << plan.halvings])
        offsets = improve(jax.random.fold_in(key, 1), prepared, offsets, None, fixed)
    field = fast.optimise(key, prepared, offsets, guide.scaled(_PATCH_WEIGHT), kept=framed(kept))
    return field.with_pixels(picture) if joint else field


def _continued(picture: np.ndarray, torus: list[int]) -> np.ndarray:
    """Each edge goes straight on, over the nearer half of the band between it and its opposite."""
    rows, columns = (
        np.where(np.arange(whole) < (whole + side) // 2, np.arange(whole).clip(0, side - 1), 0)
        for whole, side in zip(torus, picture.shape, strict=False)
    )
    return picture[rows][:, columns]


def blend_map(picture: np.ndarray, field: NearestNeighbourField, hole: np.ndarray) -> np.ndarray:
    """`blend` for a material's map, which keeps its range, or its values if it is a mask."""
    drawn = np.asarray(field.draw_map(picture))[: len(picture), : picture.shape[1]]
    least, most, flat = map(
        np.asarray, describe_channels(field.source._replace(pixels=framed(picture)))
    )
    levelled = np.clip(blend(picture, drawn, hole, field.plan, robust=False), least, most)
    return np.where(hole[..., None], np.where(flat, drawn, levelled), picture)


def blend(
    picture: np.ndarray, drawn: Pixels, hole: np.ndarray, plan: Plan, *, robust: bool = True
) -> np.ndarray:
    """`picture` outside the hole and `drawn` inside, shaded so that the two meet without a step.

    Their difference just outside is carried inward, and fades. If `robust`, a large one is taken
    for two things meeting and not a change of light, and counts for less.
    """
    drawn = np.asarray(drawn)[: len(picture), : picture.shape[1]]
    # The shading is smooth, so in a large picture it is worked out on a coarser grid.
    coarser = max(plan.halvings - 1, 0)
    every, finer = np.s_[:: 1 << coarser, :: 1 << coarser], plan.halvings - coarser
    inside, outside = hole[every], picture[every]
    ring = ndimage.binary_dilation(inside, iterations=1 + finer) & ~inside
    steps = outside[ring] - drawn[every][ring]
    usual = 0.25 * outside[~inside].var(axis=0).sum() + 1e-9 if ring.any() else 1
    confidence = 1 / (1 + robust * np.sum(steps**2, axis=-1, keepdims=True) / usual)
    known = np.zeros((*inside.shape, picture.shape[-1] + 1), np.float32)
    known[ring] = np.concatenate([confidence * steps, np.ones_like(confidence)], axis=-1)

    sums, mode = np.zeros_like(known), "wrap" if plan.tile else "constant"
    for spread in _SPREADS:
        box, spread_out = (2 * spread + 1 << finer,) * 2 + (1,), known
        for _ in range(2):
            spread_out = ndimage.uniform_filter(spread_out, box, mode=mode)
        sums += spread_out / spread
    shades = (Image.fromarray(x / (sums[..., -1] + 0.004)) for x in np.moveaxis(sums, -1, 0)[:-1])
    size = hole.shape[1], len(hole)
    result = drawn + np.dstack(
        [np.asarray(x.resize(size, Image.Resampling.BILINEAR)) for x in shades]
    )
    np.copyto(result.clip(0, 1, out=result), picture, where=~hole[..., None])
    return result

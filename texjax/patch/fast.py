"""Our patch synthesis: quilt large blocks, re-quilt their seams, then optimise small patches.

It joins image quilting (Efros and Freeman, 2001) to texture optimisation (Kwatra et al., 2005). Up
to the last stage the result is only a nearest-neighbour field, so any further channels come along,
aligned to the pixel.
"""

import math
from collections.abc import Sequence
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Int, PRNGKeyArray

from texjax.arrays import Pixels, Shape, has_alpha, opaque
from texjax.errors import InputError
from texjax.guides.maps import Guides, augment_guide
from texjax.images.atlas import as_atlas, equal_weights
from texjax.images.augmentation import augment
from texjax.images.exemplar import Canvas, Exemplar
from texjax.ops.grids import grid, read
from texjax.ops.loops import in_one_program, repeat
from texjax.patch.best import improve
from texjax.patch.drawing import Matches
from texjax.patch.elements import with_maps
from texjax.patch.field import NearestNeighbourField, Result
from texjax.patch.guide_channels import GuideChannels, random_labels, stack_guides
from texjax.patch.matches import enlarge
from texjax.patch.outlines import follow_elements
from texjax.patch.plan import (
    LARGE,
    OUTLINE,
    SEAM,
    Blocks,
    field_shape,
    integers,
    make_plan,
    period,
    reach,
)
from texjax.patch.preparation import PreparedExemplar, prepare
from texjax.patch.quilting import Quilt, empty_quilt, open_edges, quilt_gaps, quilt_rows, to_patches
from texjax.patch.requilting import SHIFTS, requilt_seams
from texjax.patch.source import Source
from texjax.patch.texture_optimisation import optimise_offsets
from texjax.runtime.progress import Progress, preview

_ROUNDS = 3  # of texture optimisation at each scale
_GUIDED_ROUNDS = 10  # at the two coarsest, where a search finds most
_CELLS_A_PART = 1 << 17  # between two reports of progress


def synthesize(
    key: PRNGKeyArray, exemplar: Exemplar, canvas: Canvas, guides: Guides, progress: Progress | None
) -> Result:
    field = find_field(key, exemplar, canvas, guides, progress)
    return Result(field.draw(), field)


def synthesize_best(
    key: PRNGKeyArray,
    exemplar: Exemplar,
    canvas: Canvas,
    guides: Guides,
    progress: Progress | None,
    maps: Sequence[Pixels],
) -> Result:
    """With patch flow, and with a material's `maps` counting in the matching."""
    matched = exemplar
    if maps:
        pixels = with_maps(exemplar.pixels, maps, opaque(exemplar.pixels))
        matched = exemplar._replace(pixels=jax.lax.stop_gradient(pixels))
    field = find_field(key, matched, canvas, guides, progress, flow=True)
    field = field.with_pixels(_all_copies(exemplar)[0]) if maps else field
    return Result(field.draw(), field)


def find_field(
    key: PRNGKeyArray,
    exemplar: Exemplar,
    canvas: Canvas,
    guides: Guides,
    progress: Progress | None = None,
    typical: Shape | None = None,
    *,
    flow: bool = False,
) -> NearestNeighbourField:
    """If the exemplar is an atlas of samples, `typical` is the size that blocks are to suit."""
    (pixels, usable, weights), alpha = _all_copies(exemplar), has_alpha(exemplar.pixels)
    # A block that is wider than the tile would have to match itself.
    block = min(canvas.shape) * 2 // 3 if canvas.tile else None
    typical, led = typical or _typical(exemplar), bool(guides)
    plan = make_plan(
        typical, usable.shape, canvas.shape, alpha=alpha, tile=canvas.tile, block=block
    )._replace(flow=flow)
    prepared = prepare(plan, pixels, usable, canvas.shape, progress, weights)

    if len(exemplar.boxes) > 1:
        side = typical[0] // 2
        guides = {"labels": random_labels(jax.random.fold_in(key, 2), exemplar, canvas, side)}
    coarse, fine = jax.lax.stop_gradient(stack_guides(guides, exemplar.transforms, canvas.lattice))
    coarse = coarse and coarse.halved(plan.halvings).scaled(0.5 if len(exemplar.boxes) > 1 else 1.0)
    quilt = _quilt(key, prepared, coarse, alpha=alpha)
    quilt_period = period(canvas.shape, plan.halvings) if plan.tile else None
    if quilt_period is not None:
        quilt = _close_edges(jax.random.fold_in(key, 1), prepared, quilt, coarse, quilt_period)
    offsets = requilt(prepared, quilt, coarse, quilt_period, outlines=led)
    fine = fine if led else None
    former = offsets if flow else None
    if flow:
        offsets = improve(jax.random.fold_in(key, 3), prepared, offsets, coarse)
    labels = None
    if pair := guides.get("labels"):
        source = as_atlas(augment_guide(pair.source, "labels", exemplar.transforms))
        labels = GuideChannels(source, jnp.asarray(pair.target))
    return optimise(key if fine else None, prepared, offsets, fine, labels=labels, former=former)


def requilt(
    prepared: PreparedExemplar,
    quilt: Quilt,
    guide: GuideChannels | None,
    quilt_period: Int[Array, "2"] | None,
    *,
    outlines: bool,
) -> Int[Array, "n m 2"]:
    """The offsets of the patches at the quilt's scale. `outlines` adds a pass of smaller blocks."""
    plan, features, (offsets, filled, _) = prepared.plan, prepared.features, quilt
    margin = plan.blocks.margin if quilt_period is None else 0
    start = np.array(prepared.shape) // (2 * plan.cell << plan.halvings) * plan.tile
    kinds = [] if plan.blocks != LARGE else [SEAM, OUTLINE] if outlines else [SEAM]
    if quilt_period is None and in_one_program():
        # The room that lets results of other sizes share a program is then of no use.
        size, overlap = plan.blocks.size, plan.blocks.overlap
        counts = map(plan.blocks.covering, plan.most_cells(prepared.shape))
        rows, columns = (count * (size - overlap) + overlap + SEAM.size for count in counts)
        offsets, filled = offsets[:rows, :columns], filled[:rows, :columns]

    def requilt_with(kind: Blocks, offsets: Array) -> Array:
        candidates = prepared.candidates(kind)

        def one_pass(offsets: Array, shift: Array) -> Array:
            return requilt_seams(
                features,
                candidates,
                offsets,
                filled,
                shift,
                guide,
                quilt_period,
                blocks=kind,
                margin=margin,
            )

        shifts = np.array([start + shift * kind.size // 4 for shift in SHIFTS], np.int32)
        return repeat(
            one_pass,
            offsets,
            shifts,
            lambda offsets: prepared.meter.add(offsets, 4 / len(SHIFTS) / len(kinds)),
        )

    for kind in kinds:
        offsets = requilt_with(kind, offsets)
    return to_patches(
        offsets,
        features.cell,
        reach(prepared.shape, plan.halvings, plan.stride),
        quilt_period,
        margin=margin,
        stride=plan.stride,
        shape=field_shape(prepared.shape, plan.halvings, plan.stride),
    )


def optimise(
    key: PRNGKeyArray | None,
    prepared: PreparedExemplar,
    offsets: Int[Array, "n m 2"],
    guide: GuideChannels | None,
    *,
    labels: GuideChannels | None = None,
    kept: Bool[Array, "h w"] | None = None,
    former: Int[Array, "n m 2"] | None = None,
) -> NearestNeighbourField:
    """Texture optimisation from coarse to fine, and blending. A key adds random search."""
    plan, shape, sources, features, _, meter = prepared
    stride, deviation = plan.stride, features.deviation
    most = _ROUNDS if key is None else _GUIDED_ROUNDS
    guides = [guide]
    for _ in range(plan.halvings):
        guides.append(guides[-1] and guides[-1].halved(1))

    def one_round(
        source: Source,
        extent: Array,
        torus: Array | None,
        guide: GuideChannels | None,
        offsets: Array,
        number: Array,
    ) -> Array:
        key_round = None if key is None else jax.random.fold_in(key, number)
        return optimise_offsets(source, offsets, extent, torus, guide, key_round, stride=stride)

    for level in reversed(range(plan.halvings + 1)):
        source, area = jax.lax.stop_gradient(sources[level]), 4 ** (plan.halvings - level)
        if area > 1:
            offsets = enlarge(offsets, shape=field_shape(shape, level, stride))
        extent, torus = reach(shape, level, stride), period(shape, level) if plan.tile else None
        preview(partial(_thumbnail, stride), source.pixels, offsets, extent)
        here, rounds = guides[level], most if area <= 4 else _ROUNDS
        scaled = here and (here if here.confidence is not None else here.scaled(deviation))
        offsets = repeat(
            partial(one_round, source, extent, torus, scaled),
            offsets,
            level * most + np.arange(rounds, dtype=np.int32),
            partial(meter.add, work=area / (rounds + 1)),
        )
    if labels is not None:
        full, small = jax.lax.stop_gradient((sources[0], sources[-1]))
        offsets, target = follow_elements(
            full,
            small,
            labels,
            offsets,
            torus,
            stride=stride,
            halvings=plan.halvings,
            frame=plan.frame,
        )
        labels = labels._replace(target=target)
    matches = Matches(offsets, offsets, offsets)
    field = NearestNeighbourField(sources[0], matches, deviation, plan, shape, labels, kept, former)
    field = field.with_offsets(offsets)
    meter.finish(field.matches)
    return field


def _all_copies(exemplar: Exemplar) -> tuple[Pixels, Pixels, Array | None]:
    """An atlas of the exemplar's copies, which of its pixels are usable, and their weights."""
    pixels, mask, boxes, transforms = exemplar
    usable, weights = opaque(pixels) if mask is None else opaque(pixels) & mask, None
    if len(transforms) > 1:
        copies = augment(pixels, transforms)
        masks = opaque(copies) & exemplar.usable(exemplar.shape)
        pixels, usable = as_atlas(copies), as_atlas(masks[..., None])[..., 0]
    if len(boxes) > 1:
        copies = augment(equal_weights(boxes)[..., None], transforms, interpolate=False)
        weights = as_atlas(copies)[..., 0]
    return pixels, usable, weights


def _typical(exemplar: Exemplar) -> Shape:
    """One size for several pictures, such that its blocks fit in the smallest."""
    if len(exemplar.boxes) < 2:
        return exemplar.shape
    mean = np.exp(np.mean([np.log(box.height * box.width) for box in exemplar.boxes]) / 2)
    side = math.floor(min(mean, 1.25 * min(min(box[2:]) for box in exemplar.boxes)))
    return side, side


def _quilt(
    key: PRNGKeyArray, prepared: PreparedExemplar, guide: GuideChannels | None, *, alpha: bool
) -> Quilt:
    plan, candidates = prepared.plan, prepared.candidates(prepared.plan.blocks)
    if alpha and not isinstance(candidates.fits, jax.core.Tracer) and not candidates.fits.any():
        raise InputError(
            "the exemplar is too transparent: patch synthesis needs an opaque square of about "
            f"{plan.room} pixels. Crop it to the texture, or flatten it."
        )
    quilt = empty_quilt(plan.quilt, plan.blocks)
    extent = reach(prepared.shape, plan.halvings, plan.stride)
    parts, most_cells = 1 + quilt.filled.size // _CELLS_A_PART, None
    if in_one_program():
        parts, most_cells = 1, plan.most_cells(prepared.shape)
    place = partial(quilt_rows, blocks=plan.blocks, most_cells=most_cells)
    for number in range(parts):
        part = integers([number, parts])
        quilt = place(key, prepared.features, candidates, quilt, extent, part, guide)
        prepared.meter.add(quilt, 4 / parts)
    return quilt


def _close_edges(
    key: PRNGKeyArray,
    prepared: PreparedExemplar,
    quilt: Quilt,
    guide: GuideChannels | None,
    quilt_period: Int[Array, "2"],
) -> Quilt:
    features, blocks, origin = prepared.features, prepared.plan.blocks, integers([0, 0])
    quilt = open_edges(quilt, features.cell, quilt_period, blocks=blocks)
    candidates = prepared.candidates(blocks)
    return quilt_gaps(
        key, features, candidates, quilt, None, quilt_period, origin, guide, blocks=blocks
    )


def _thumbnail(stride: int, pixels: Array, offsets: Array, extent: Array) -> Array:
    """One pixel of each patch."""
    rows, columns = np.asarray(extent) // stride
    return read(pixels, stride * grid(*offsets.shape[:2]) + offsets)[:rows, :columns]

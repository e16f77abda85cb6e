"""Our patch synthesis: quilt large blocks, re-quilt their seams, then optimise small patches.

It joins image quilting (Efros and Freeman, 2001) to texture optimisation (Kwatra et al., 2005). Up
to the last stage the result is only a nearest-neighbour field, so any further channels come along,
aligned to the pixel.
"""

import math
from collections.abc import Sequence
from functools import partial
from itertools import pairwise

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from texjax.arrays import Pixels, Shape, has_alpha, opaque
from texjax.guides.maps import Guides, augment_guide
from texjax.images.atlas import as_atlas, equal_weights
from texjax.images.augmentation import augment
from texjax.images.exemplar import Canvas, Exemplar
from texjax.images.periods import onto_lattice
from texjax.ops.driver import Driver
from texjax.ops.grids import read
from texjax.patch import quilting
from texjax.patch.best import improve
from texjax.patch.features import Candidates, Features, make_candidates, make_features
from texjax.patch.field import Matches, NearestNeighbourField, Result
from texjax.patch.flow import FlowTarget
from texjax.patch.guidance import GuideChannels, follow_elements, random_labels, stack_guides
from texjax.patch.patches import PatchGrid, enlarge, halve_offsets, with_border
from texjax.patch.plan import LARGE, OUTLINE, SEAM, Blocks, Plan, make_plan
from texjax.patch.quilting import Quilt
from texjax.patch.source import (
    Source,
    as_source,
    framed,
    halve_source,
    pyramid,
    where_patches_fit,
    with_maps,
)
from texjax.patch.texture_optimisation import RandomSearch, optimise_offsets

_ROUNDS = 3  # of texture optimisation at each scale
_GUIDED_ROUNDS = 10  # at the two coarsest, where a search finds most
LARGEST_FLOWED = 8192**2  # pixels. Patch flow would take too much memory for a larger result.
LARGEST_JOINT = 4096**2  # pixels. Matching a larger exemplar's maps would double its memory.
_CELLS_A_PART = 1 << 17  # that are quilted between two reports of progress


def synthesize(
    key: PRNGKeyArray, exemplar: Exemplar, canvas: Canvas, guides: Guides, driver: Driver
) -> Result:
    """Run the `fast` preset."""
    field = find_field(key, exemplar, canvas, guides, driver)
    return Result(field.draw(), field)


def synthesize_best(
    key: PRNGKeyArray,
    exemplar: Exemplar,
    canvas: Canvas,
    guides: Guides,
    driver: Driver,
    maps: Sequence[Pixels],
) -> Result:
    """Run the `best` preset, which adds patch flow, and matches a material's `maps` too."""
    matched, flow = exemplar, math.prod(canvas.shape) <= LARGEST_FLOWED
    joint = bool(maps) and math.prod(exemplar.shape) <= LARGEST_JOINT
    if joint:
        pixels = with_maps(exemplar.pixels, maps, opaque(exemplar.pixels))
        matched = exemplar._replace(pixels=jax.lax.stop_gradient(pixels))
    field = find_field(key, matched, canvas, guides, driver, flow=flow)
    field = field.with_pixels(all_copies(exemplar)[0]) if joint else field
    return Result(field.draw(), field)


def find_field(
    key: PRNGKeyArray,
    exemplar: Exemplar,
    canvas: Canvas,
    guides: Guides,
    driver: Driver,
    typical: Shape | None = None,
    *,
    flow: bool = False,
) -> NearestNeighbourField:
    """Choose where each patch of the canvas is copied from.

    If the exemplar is an atlas of samples, `typical` is the size that blocks are to suit. Unless it
    `has_room`, the field is of no use, and may copy pixels that are transparent.
    """
    pixels, usable, weights = all_copies(exemplar)
    typical, led, blended = typical or _typical(exemplar), bool(guides), len(exemplar.boxes) > 1
    plan = _plan(pixels, typical, canvas)._replace(flow=flow)
    sources, features = analyse(plan, pixels, usable, weights, driver)
    if canvas.periods is not None:
        features = features._replace(periods=jnp.asarray(canvas.periods * 2**plan.halvings))
    if blended:
        side = typical[0] // 2
        guides = {"labels": random_labels(jax.random.fold_in(key, 2), exemplar, canvas, side)}
    coarse, fine = jax.lax.stop_gradient(stack_guides(guides, exemplar.transforms, canvas.lattice))
    coarse = coarse and coarse.halved(plan.halvings).scaled(0.5 if blended else 1.0)
    labels = None
    if pair := guides.get("labels"):
        source = as_atlas(augment_guide(pair.source, "labels", exemplar.transforms))
        labels = GuideChannels(source, jnp.asarray(pair.target))

    placing, mending, flowing, refining = stage_drivers(plan, driver)
    patches = plan.patches(plan.halvings, driver)
    shared = [] if canvas.shared is None else _at_each_level(canvas.shared, plan, driver)
    quilt = _quilt(key, plan, features, coarse, patches, placing, *shared[-1:])
    offsets = requilt(plan, features, quilt, coarse, patches.period, mending, outlines=led)
    offsets = driver.call(with_border, offsets, shared[-1], patches) if shared else offsets
    quilted = offsets if flow else None
    if flow:
        key_flow = jax.random.fold_in(key, 3)
        target = FlowTarget(patches, coarse, None, patches.border() if shared else None)
        offsets = improve(key_flow, sources[-1], features, target, offsets, plan.cell, flowing)
    arrays = sources, features.deviation, offsets, fine if led else None
    return refine(
        key,
        plan,
        *arrays,
        refining,
        labels=labels,
        quilted=quilted,
        periods=features.periods,
        shared=shared,
    )


def has_room(exemplar: Exemplar, canvas: Canvas) -> tuple[Bool[Array, ""], int]:
    """Say whether a block fits between the transparent parts, and about what side that takes."""
    pixels, usable, _ = all_copies(exemplar)
    plan, source = _plan(pixels, _typical(exemplar), canvas), as_source(pixels[..., :0], usable)
    for _ in range(plan.halvings):
        source = halve_source(source)
    side = (plan.room >> plan.halvings) - plan.least_cell // 2 * 2
    return where_patches_fit(jnp.pad(source.usable, (0, side)), side).any(), plan.room


def stage_drivers(plan: Plan, driver: Driver) -> list[Driver]:
    """Split the work among quilting, re-quilting, patch flow and refining."""
    # The unit is optimising at the quilt's scale. Each finer scale has four times as much.
    return driver.split([4, 4, 80 * plan.flow, sum(4**n for n in range(plan.halvings + 1))])


def analyse(
    plan: Plan, pixels: Pixels, usable: Pixels, weights: Array | None, driver: Driver
) -> tuple[list[Source], Features]:
    """Return the exemplar at each level, and its features at the quilt's."""
    frame, step = plan.frame(0, driver), 1 << plan.halvings
    sources = pyramid(as_source(framed(pixels, frame), framed(usable, frame)), plan, driver)
    if weights is not None:
        weights = jnp.asarray(framed(weights[::step, ::step], plan.frame(plan.halvings, driver)))
    small, cells = jax.lax.stop_gradient(sources[-1]), map(np.int32, (plan.cell, plan.least_cell))
    sizes = {"core": plan.blocks.core, "clearance": plan.clearance}
    return sources, driver.call(make_features, small, weights, *cells, **sizes)


def sample_blocks(
    plan: Plan, features: Features, blocks: Blocks, driver: Driver, *, large: bool = False
) -> Candidates:
    """Return the exemplar's candidates for one kind of block."""
    sizes = {"blocks": blocks, "clearance": plan.clearance, "large": large}
    return driver.call(make_candidates, features, **sizes)


def requilt(
    plan: Plan,
    features: Features,
    quilt: Quilt,
    guide: GuideChannels | None,
    period: Int[Array | np.ndarray, "2"] | None,
    driver: Driver,
    *,
    outlines: bool,
) -> Int[Array, "n m 2"]:
    """Cover a quilt's worst seams, and return the offsets of the patches at its scale.

    A quilt with a `period` is a torus, and has no margin. `outlines` adds a pass of smaller blocks.
    """
    offsets, margin = quilt.offsets, plan.blocks.margin if period is None else 0
    start = np.array(plan.shape, np.int32) // (2 * plan.cell << plan.halvings) * plan.tile
    kinds = [] if plan.blocks != LARGE else [SEAM, OUTLINE] if outlines else [SEAM]
    for kind, part in zip(kinds, driver.split([1] * len(kinds)), strict=True):
        candidates, passes = sample_blocks(plan, features, kind, driver), len(quilting.SHIFTS)
        arrays = features, candidates, guide, quilt.filled, start, period
        offsets, _ = part.loop(
            quilting.requilt_seams, offsets, passes, *arrays, blocks=kind, margin=margin
        )
    patches = plan.patches(plan.halvings, driver)
    return driver.call(quilting.to_patches, offsets, features.cell, period, patches, margin=margin)


def refine(
    key: PRNGKeyArray,
    plan: Plan,
    sources: list[Source],
    deviation: Float[Array, ""],
    offsets: Int[Array, "n m 2"],
    guide: GuideChannels | None,
    driver: Driver,
    *,
    labels: GuideChannels | None = None,
    kept: Bool[Array, "h w"] | None = None,
    quilted: Int[Array, "n m 2"] | None = None,
    periods: Float[Array, "2 2"] | None = None,
    shared: Sequence[Array] = (),
) -> NearestNeighbourField:
    """Optimise the patches from coarse to fine, and blend them. A guide adds random search.

    `periods` are a lattice's at the quilt's scale. `shared` has a border's offsets at each level.
    """
    guides, matched = [guide], jax.lax.stop_gradient(sources)
    for _ in range(plan.halvings):
        guides.append(guides[-1] and guides[-1].halved(1))
    areas = [4**n for n in range(plan.halvings + 1)]
    *parts, blending = driver.split([*areas, areas[-1] / 3])

    for level, area, part in zip(range(plan.halvings, -1, -1), areas, parts, strict=True):
        patches, here, rounds, search = plan.patches(level, driver), guides[level], _ROUNDS, None
        if area > 1:
            offsets = driver.call(enlarge, offsets, shape=patches.shape)
        if area > 1 and periods is not None:
            offsets = driver.call(onto_lattice, offsets, periods / math.isqrt(area))
        if shared:
            offsets = driver.call(with_border, offsets, shared[level], patches)
        driver.preview(partial(_thumbnail, patches), matched[level].pixels, offsets)
        if here is not None:
            size = np.array(plan.atlas, np.int32) >> level
            search = RandomSearch(jax.random.fold_in(key, 4 + level), size)
            here = here if here.confidence is not None else here.scaled(deviation)
            rounds = _GUIDED_ROUNDS if area <= 4 else _ROUNDS
        arrays = matched[level], patches, here, search
        offsets, _ = part.loop(optimise_offsets, offsets, rounds, *arrays)
    if labels is not None:
        layers = matched[0], matched[-1], labels, offsets, patches
        offsets, target = driver.call(follow_elements, *layers, halvings=plan.halvings)
        labels = labels._replace(target=target)
    if shared:
        offsets = driver.call(with_border, offsets, shared[0], patches)
    unblended = Matches(offsets, offsets, offsets)
    field = NearestNeighbourField(sources[0], unblended, deviation, plan, driver, labels, kept)
    field = field._replace(quilted=quilted).with_offsets(offsets)
    blending.finish(field.matches)
    return field


def all_copies(exemplar: Exemplar) -> tuple[Pixels, Pixels, Array | None]:
    """Return an atlas of the exemplar's copies, its usable pixels, and their weights."""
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
    """Choose one size for several pictures, such that its blocks fit in the smallest."""
    if len(exemplar.boxes) < 2:
        return exemplar.shape
    mean = np.exp(np.mean([np.log(box.height * box.width) for box in exemplar.boxes]) / 2)
    side = math.floor(min(mean, 1.25 * min(min(box[2:]) for box in exemplar.boxes)))
    return side, side


def _plan(atlas: Pixels, typical: Shape, canvas: Canvas) -> Plan:
    # A block that is wider than the tile would have to match itself.
    block, alpha = min(canvas.shape) * 2 // 3 if canvas.tile else None, has_alpha(atlas)
    return make_plan(typical, atlas.shape, canvas.shape, alpha=alpha, tile=canvas.tile, block=block)


def _at_each_level(offsets: Int[Array, "n m 2"], plan: Plan, driver: Driver) -> list[Array]:
    levels, grids = [offsets], [plan.patches(n, driver) for n in range(plan.halvings + 1)]
    for finer, coarser in pairwise(grids):
        levels.append(driver.call(halve_offsets, levels[-1], finer, shape=coarser.shape))
    return levels


def _quilt(
    key: PRNGKeyArray,
    plan: Plan,
    features: Features,
    guide: GuideChannels | None,
    patches: PatchGrid,
    driver: Driver,
    shared: Array | None = None,
) -> Quilt:
    """Quilt the canvas in raster order. For a tile, then fill its edges again, on a torus.

    A tile whose border has `shared` offsets starts from that border, and is filled inward.
    """
    blocks, parts = plan.blocks, 1 + math.prod(plan.quilt) // _CELLS_A_PART
    candidates = sample_blocks(plan, features, blocks, driver, large=plan.large)
    if plan.tile:  # Its rows follow its lattice, if it has any.
        candidates = candidates._replace(frequencies=None, phases=None)
    arrays = key, features, candidates, guide, patches.extent, np.int32(parts)
    quilt, cell, period = quilting.empty_quilt(plan, driver), features.cell, patches.period
    if shared is not None:
        border = partial(driver.call, quilting.within_border, quilt, shared, patches, cell)
        quilt, anchor = border(depth=blocks.overlap * 3 // 4 + 1), None
    else:
        quilt, _ = driver.loop(quilting.quilt_rows, quilt, parts, *arrays, blocks=blocks)
        if period is None:
            return quilt
        quilt = driver.call(quilting.open_edges, quilt, cell, period, blocks=blocks)
        anchor = np.zeros(2, np.int32)
    edges = jax.random.fold_in(key, 1), features, candidates, quilt, None, period, anchor, guide
    quilt = driver.call(quilting.quilt_gaps, *edges, blocks=blocks)
    # Re-quilting leaves alone any window that has an empty cell.
    return quilt if shared is None else quilt._replace(filled=~border(depth=1).filled)


def _thumbnail(patches: PatchGrid, pixels: Array, offsets: Array) -> Array:
    """Draw one pixel of each patch."""
    rows, columns = np.asarray(patches.extent) // patches.stride
    return read(pixels, patches.centres + offsets)[:rows, :columns]

"""What the `best` preset does between quilting and texture optimisation: rounds of patch flow.

Each round frees the patches around the worst seams, and keeps the flow's answer only where it has
less seam error. If the rounds gain little in all, the quilt had nothing broken that the flow can
join, and it is left as it was.
"""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from texjax.ops.grids import CROSS, grid, read
from texjax.ops.loops import repeat
from texjax.ops.nearest import squared_length
from texjax.ops.staging import stage
from texjax.patch.elements import find_elements
from texjax.patch.flow import COARSE, FINE, Dictionary, Target, flow, make_dictionary
from texjax.patch.guide_channels import GuideChannels
from texjax.patch.plan import integers, period, reach
from texjax.patch.preparation import FLOW_WORK, PreparedExemplar
from texjax.patch.relaxation import ONWARD, linked, shown, smoothed
from texjax.patch.texture_optimisation import optimise_offsets
from texjax.patch.torus import neighbour, of_patches

# For each round, the share of the patches whose seams count as the worst.
_ROUNDS = np.array([0.18, 0.07, 0.07, 0.07, 0.035, 0.035, 0.035], np.float32)
_MARGIN = 1.1  # by which an answer must have less seam error
_REACH = 4  # in patches, from a seam
_FAR = 10  # pixels past a seam, where a patch must still agree with its neighbour
_TIE = 200.0  # how strongly a change holds to its neighbours in a fusion, for its size
_OTHER_LABEL = 6.0  # the guide's error between two patches, past which they are meant to differ
_SPACING = 0.3  # of the coarse lattice, for the elements' size
_WORTHWHILE = 0.55  # of the quilt's seam error


def improve(
    key: PRNGKeyArray,
    prepared: PreparedExemplar,
    offsets: Int[Array, "n m 2"],
    guide: GuideChannels | None,
    kept: Bool[Array, "h w"] | None = None,
) -> Int[Array, "n m 2"]:
    """All are at the quilt's scale."""
    plan, source = prepared.plan, jax.lax.stop_gradient(prepared.sources[-1])
    (rows, columns), stride = plan.frame, plan.stride
    extent = reach(prepared.shape, plan.halvings, stride)
    target = Target(
        extent, period(prepared.shape, plan.halvings) if plan.tile else None, guide, kept
    )
    usable = source.usable[:rows, :columns]
    elements = find_elements(prepared.features.sharp, usable)
    spacings = _spacings(elements.size, integers(plan.cell))
    coarse, fine = (
        make_dictionary(elements.channels, usable, guide and guide.source, spacing, scale=scale)
        for scale, spacing in zip((COARSE, FINE), spacings, strict=True)
    )

    def settle(offsets: Array, times: int) -> Array:
        def once(offsets: Array, _: Array) -> Array:
            return optimise_offsets(
                source, offsets, extent, target.period, None, None, stride=stride
            )

        return repeat(once, offsets, np.arange(times))

    def one_round(old: Array, settings: Array) -> Array:
        key_coarse, key_fine = jax.random.split(jax.random.fold_in(key, settings[0].astype(int)))
        free = _worst(fine, usable, target, old, settings[1], stride=stride)
        new = flow(key_coarse, coarse, target, old, free, scale=COARSE, stride=stride)
        new = settle(flow(key_fine, fine, target, new, free, scale=FINE, stride=stride), 2)
        return settle(_fuse(fine, usable, target, old, new, stride=stride), 1)

    quilt, rounds = settle(offsets, 3), np.c_[np.arange(len(_ROUNDS), dtype=np.float32), _ROUNDS]
    flowed = repeat(
        one_round, quilt, rounds, partial(prepared.meter.add, work=FLOW_WORK / len(rounds))
    )
    before, after = (
        _total_error(fine, usable, target, each, stride=stride) for each in (quilt, flowed)
    )
    return jnp.where(after < _WORTHWHILE * before, flowed, offsets)


@stage
def _spacings(size: Float[Array, ""], cell: Int[Array, ""]) -> Int[Array, "2"]:
    """A coarse patch spans an element and its neighbours' edges, within a third of the exemplar."""
    coarse = jnp.clip(
        jnp.round(_SPACING * size).astype(jnp.int32), (3 * cell + 2) // 4, 5 * cell // 4
    )
    coarse = jnp.maximum(coarse, COARSE.least_spacing)
    return jnp.stack([coarse, (2 * coarse + 1) // 3])


def _seam_errors(
    dictionary: Dictionary, usable: Array, target: Target, offsets: Array, stride: int
) -> Float[Array, "n m"]:
    """How far each patch is from what its neighbours expect. One bad seam outweighs many slight."""
    torus, centres = of_patches(target.period, stride), stride * grid(*offsets.shape[:2])
    if target.kept is not None:
        offsets = jnp.where(read(target.kept, centres)[..., None], 0, offsets)
    moves = np.stack([0 * CROSS[1:], _FAR * CROSS[1:]])[:, :, None, None]
    places = centres[None, None] + moves
    neighbours = jnp.stack([neighbour(offsets, move, torus) for move in CROSS[1:]])
    ours, theirs = places + offsets[None, None], places + neighbours[None]

    def mismatch(image: Array) -> Array:
        return squared_length(read(image, ours) - read(image, theirs))

    counted = read(usable, ours) & read(usable, theirs)
    if target.guide is not None:
        counted &= mismatch(target.guide.source) < _OTHER_LABEL
    errors = jnp.sum(counted * mismatch(dictionary.blurred), axis=(0, 1)) / 4
    return shown(offsets.shape, target.extent - stride, stride) * errors**2


@stage
def _total_error(
    dictionary: Dictionary,
    usable: Bool[Array, "h w"],
    target: Target,
    offsets: Int[Array, "n m 2"],
    *,
    stride: int,
) -> Float[Array, ""]:
    return jnp.sum(_seam_errors(dictionary, usable, target, offsets, stride))


@stage
def _worst(
    dictionary: Dictionary,
    usable: Bool[Array, "h w"],
    target: Target,
    offsets: Int[Array, "n m 2"],
    share: Float[Array, ""],
    *,
    stride: int,
) -> Bool[Array, "n m"]:
    """The patches near the `share` that have most seam error."""
    torus, patches = of_patches(target.period, stride), shown(offsets.shape, target.extent, stride)
    errors = _seam_errors(dictionary, usable, target, offsets, stride)
    errors = jnp.stack([neighbour(errors, move, torus) for move in CROSS]).sum(0)
    counted = (
        patches
        if target.kept is None
        else patches & ~read(target.kept, stride * grid(*errors.shape))
    )
    ranked = jnp.sort(jnp.where(counted, errors, 0).ravel(), descending=True, stable=False)
    free = errors > ranked[(share * jnp.sum(counted)).astype(jnp.int32)]
    for _ in range(_REACH):
        free = jnp.stack([neighbour(free, move, torus) for move in CROSS]).any(0)
    return free & patches


@stage
def _fuse(
    dictionary: Dictionary,
    usable: Bool[Array, "h w"],
    target: Target,
    old: Int[Array, "n m 2"],
    new: Int[Array, "n m 2"],
    *,
    stride: int,
) -> Int[Array, "n m 2"]:
    """A fusion move: the better field in each region, changing over where the two look alike."""
    torus, centres = of_patches(target.period, stride), stride * grid(*old.shape[:2])
    before, after = (_seam_errors(dictionary, usable, target, each, stride) for each in (old, new))
    if target.guide is not None:
        before, after = (
            e + 0.1 * target.guide.error(centres, centres + o)
            for e, o in ((before, old), (after, new))
        )
    change = squared_length(
        read(dictionary.blurred, centres + new) - read(dictionary.blurred, centres + old)
    )
    change = jnp.stack([neighbour(change, move, torus) for move in CROSS]).max(0)
    ties = jnp.stack([jnp.maximum(change, neighbour(change, move, torus)) for move in ONWARD])
    weights = linked(shown(old.shape, target.extent, stride), torus) * (_TIE * ties + 0.5)
    better = smoothed(before - _MARGIN * after, weights, torus) > 0
    return jnp.where(better[..., None], new, old)

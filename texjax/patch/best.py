"""What the `best` preset does between quilting and texture optimisation: rounds of patch flow.

Each round frees the patches around the worst seams, and keeps the flow's answer only where it has
less seam error. If the first rounds gain little, no seam crosses an element that the flow can join.
The other rounds are then skipped, and the quilt is left as it was.
"""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from texjax.arrays import Tree
from texjax.ops.driver import Driver
from texjax.ops.grids import CROSS, most_in_batch, read
from texjax.ops.nearest import squared_length
from texjax.patch.features import Features
from texjax.patch.flow import (
    COARSE,
    FINE,
    Dictionary,
    FlowTarget,
    find_elements,
    flow,
    make_dictionary,
)
from texjax.patch.patches import ONWARD, screened_poisson
from texjax.patch.source import Source
from texjax.patch.texture_optimisation import optimise_offsets

# For each round, the share of the patches whose seams count as the worst.
_ROUNDS = np.array([0.18, 0.07, 0.07, 0.035, 0.035, 0.035], np.float32)
# And the share of the quilt's seam error that must be all that is left, for the round to run.
# The first does nearly all that can be done for a grain, and the others join up clear outlines.
_PROMISING = np.array([2, 0.68, 0.62, 0.56, 0.5, 0.47], np.float32)
_SETTLING = 3  # rounds of texture optimisation, which align new patches to the pixel
_MARGIN = 1.1  # by which the flow's answer must have less seam error
_TIE = 200.0  # how strongly a change holds to its neighbours in a fusion, for its size
_GUIDE_WEIGHT = 0.1  # of the guide's error in a fusion, beside the seam error
_REACH = 4  # in patches, from a seam
_FAR = 10  # pixels past a seam, where a patch must still agree with its neighbour
_OTHER_LABEL = 6.0  # the guide's error between two patches, past which they are meant to differ
_WORTHWHILE = 0.55  # of the quilt's seam error, that the flow's must come under


def improve(
    key: PRNGKeyArray,
    source: Source,
    features: Features,
    target: FlowTarget,
    offsets: Int[Array, "n m 2"],
    cell: int,
    driver: Driver,
) -> Int[Array, "n m 2"]:
    """Join up a quilt's broken lines by patch flow. Every array is at the quilt's scale."""
    source, (settling, flowing) = jax.lax.stop_gradient(source), driver.split([1, 80])
    usable, guide = source.usable, target.guide and target.guide.source
    channels, *spacings = driver.call(find_elements, features.sharp, usable, np.int32(cell))
    coarse, fine = (
        driver.call(make_dictionary, channels, usable, guide, spacing, scale=scale)
        for scale, spacing in zip((COARSE, FINE), spacings, strict=True)
    )
    arrays = source, target.patches, None, None
    quilt, _ = settling.loop(optimise_offsets, offsets, _SETTLING, *arrays)
    before = driver.call(_seam_errors, fine, usable, target, quilt)
    bends = False if features.periods is None else features.periods.any()  # a lattice's lines
    limits = jnp.where(bends, 0, _PROMISING * jnp.sum(before))
    constants = limits, key, source, coarse, fine, target
    (flowed, after), _ = flowing.loop(
        _round_if_promising, (quilt, before), len(_ROUNDS), *constants
    )
    return jnp.where(jnp.sum(after) < _WORTHWHILE * jnp.sum(before), flowed, offsets)


def _round_if_promising(
    number: Int[Array, ""], state: tuple[Array, Array], limits: Array, *constants: Tree
) -> tuple[tuple[Array, Array], None]:
    """Take a round from these offsets and their seam errors, unless the last ones gained little."""
    promising = jnp.sum(state[1]) < limits[number]
    # A batch shares one condition, and so skips a round that none of its members needs.
    needed = most_in_batch(jnp.int32(promising)) > 0
    moved = jax.lax.cond(needed, lambda: _one_round(number, *state, *constants), lambda: state)
    return jax.tree.map(partial(jnp.where, promising), moved, state), None


def _one_round(
    number: Int[Array, ""],
    offsets: Int[Array, "n m 2"],
    errors: Float[Array, "n m"],
    key: PRNGKeyArray,
    source: Source,
    coarse: Dictionary,
    fine: Dictionary,
    target: FlowTarget,
) -> tuple[Int[Array, "n m 2"], Float[Array, "n m"]]:
    """Run the flow around the worst seams, and return the offsets with their seam errors."""
    key_coarse, key_fine = jax.random.split(jax.random.fold_in(key, number))
    free = _worst(target, errors, jnp.asarray(_ROUNDS)[number])
    flowed = flow(key_coarse, coarse, target, offsets, free, COARSE)
    flowed = flow(key_fine, fine, target, flowed, free, FINE)
    fuse = partial(_fuse, fine, source.usable, target, offsets, errors)

    def settle(flowed: Array, turn: Array) -> tuple[Array, None]:
        flowed = jax.lax.cond(turn == _SETTLING - 1, fuse, lambda same: same, flowed)
        return optimise_offsets(turn, flowed, source, target.patches)

    flowed, _ = jax.lax.scan(settle, flowed, jnp.arange(_SETTLING))
    return flowed, _seam_errors(fine, source.usable, target, flowed)


def _fuse(
    dictionary: Dictionary,
    usable: Bool[Array, "h w"],
    target: FlowTarget,
    old: Int[Array, "n m 2"],
    before: Float[Array, "n m"],
    new: Int[Array, "n m 2"],
) -> Int[Array, "n m 2"]:
    """Take the better field in each region, changing over where the two look alike.

    This is a fusion move (Lempitsky et al., 2010), with a blur in place of a graph cut. `before`
    is the old field's seam error.
    """
    patches, centres = target.patches, target.patches.centres
    after = _seam_errors(dictionary, usable, target, new)
    if target.guide is not None:
        before += _GUIDE_WEIGHT * target.guide.error(centres, centres + old)
        after += _GUIDE_WEIGHT * target.guide.error(centres, centres + new)
    ours, theirs = (read(dictionary.blurred, centres + each) for each in (old, new))
    change = squared_length(theirs - ours)
    change = jnp.stack([patches.neighbour(change, move) for move in CROSS]).max(0)
    ties = jnp.stack([jnp.maximum(change, patches.neighbour(change, move)) for move in ONWARD])
    weights, gains = patches.links() * (_TIE * ties + 0.5), before - _MARGIN * after
    gains = screened_poisson(patches, 0 * weights, weights, gains, jnp.ones_like(gains), gains)
    return jnp.where(gains[..., None] > 0, new, old)


def _seam_errors(
    dictionary: Dictionary,
    usable: Bool[Array, "h w"],
    target: FlowTarget,
    offsets: Int[Array, "n m 2"],
) -> Float[Array, "n m"]:
    """Measure how far each patch is from what its neighbours expect. Bad seams count most."""
    patches = target.patches
    if target.kept is not None:
        offsets = jnp.where(read(target.kept, patches.centres)[..., None], 0, offsets)
    moves = np.stack([0 * CROSS[1:], _FAR * CROSS[1:]])[:, :, None, None]
    places = patches.centres[None, None] + moves
    neighbours = jnp.stack([patches.neighbour(offsets, move) for move in CROSS[1:]])
    ours, theirs = places + offsets[None, None], places + neighbours[None]

    def mismatch(image: Array) -> Array:
        return squared_length(read(image, ours) - read(image, theirs))

    counted = read(usable, ours) & read(usable, theirs)
    if target.guide is not None:
        counted &= mismatch(target.guide.source) < _OTHER_LABEL
    errors = jnp.sum(counted * mismatch(dictionary.blurred), axis=(0, 1)) / 4
    return patches.shown(inset=patches.stride) * errors**2


def _worst(
    target: FlowTarget, errors: Float[Array, "n m"], share: Float[Array, ""]
) -> Bool[Array, "n m"]:
    """Mark the patches near the `share` that have most seam error."""
    patches, counted = target.patches, target.patches.shown()
    errors = jnp.stack([patches.neighbour(errors, move) for move in CROSS]).sum(0)
    if target.kept is not None:
        counted &= ~read(target.kept, patches.centres)
    # The bits of positive floats are in the same order, and a CPU sorts those far more quickly.
    bits = jax.lax.bitcast_convert_type(errors, jnp.int32)
    ranked = jnp.sort(-(counted * bits).ravel(), stable=False)
    free = -bits < ranked[(share * jnp.sum(counted)).astype(jnp.int32)]
    for _ in range(_REACH):
        free = jnp.stack([patches.neighbour(free, move) for move in CROSS]).any(0)
    return free & patches.shown() & (target.joined is None or ~target.joined)

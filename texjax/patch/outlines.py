"""Moving the border between two labels onto the outlines of their elements.

A border that is drawn where it was asked for slices every leaf on it. So each side is carried on
under the other, and the two are joined along a minimum cut, which is cheap on an edge of either
(Kwatra et al., 2003). The leaves of one then lie over the other.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from texjax.ops.cuts import minimum_cut
from texjax.ops.distance import signed_distance
from texjax.ops.grids import CROSS, grid, read, shifted
from texjax.ops.pyramid import local_mean
from texjax.ops.staging import stage
from texjax.patch.elements import edge_strength, mean_of_usable
from texjax.patch.guide_channels import GuideChannels
from texjax.patch.matches import unroll
from texjax.patch.source import Source, where_patches_fit
from texjax.patch.torus import Torus, neighbour, of_patches

_REACH = 20  # how far a border may move, in pixels at the quilt's scale
_EDGE = 1.5  # times the mean nearby: the strength of an edge that halves a cut's cost
_PULL = 0.05  # toward the border that was asked for, on a pixel that is the whole reach from it
_USUAL = 0.25  # the cost of a cut, for each pixel of its length
_STEPS = 150


class Borders(NamedTuple):
    offsets: Int[Array, "n m 2"]
    target: Float[Array, "H W g"]  # the labels as they now lie


@stage
def follow_elements(
    source: Source,
    small: Source,
    labels: GuideChannels,
    offsets: Int[Array, "n m 2"],
    period: Int[Array, "2"] | None,
    *,
    stride: int,
    halvings: int,
    frame: tuple[int, int],
) -> Borders:
    """`small` is the source at the quilt's scale, of which `frame` holds the exemplar."""
    assert labels.target is not None
    step, torus = 1 << halvings, of_patches(period, stride)
    centres = stride * grid(*offsets.shape[:2])
    powers = np.float32(2) ** np.arange(labels.source.shape[-1], dtype=np.float32)
    numbers, wanted = (jnp.round(bits @ powers) for bits in (labels.source, labels.target))
    fits = where_patches_fit(source.usable, 2 * stride)

    def shown(offsets: Array) -> Array:
        """Each patch's label, or −1 if it can't be copied."""
        corners = centres + offsets - stride
        return jnp.where(
            read(fits, corners) & (corners >= 0).all(-1), read(numbers, centres + offsets), -1
        )

    # Patches on a border were chosen to look like the other side, so each goes on from further in.
    own, deep = read(numbers, centres + offsets), jnp.ones_like(centres[..., 0], bool)
    for _ in range(2):
        deep = jnp.stack(
            [neighbour(deep, m, torus) & (neighbour(own, m, torus) == own) for m in CROSS]
        ).all(0)
    offsets, _ = _carried_on(offsets, deep, lambda offered: shown(offered) == own, torus, 3)
    others, found = _across(offsets, own, shown, torus, (_REACH + 4) * step // stride)
    theirs = jnp.where(found, shown(others), own)
    layers = jnp.where(
        (own > theirs)[None, ..., None], jnp.stack([offsets, others]), jnp.stack([others, offsets])
    )
    kinds = jnp.stack([jnp.maximum(own, theirs), jnp.minimum(own, theirs)])

    layers, kinds = (
        jax.vmap(unroll, (0, None, None))(x, period, stride) for x in (layers, kinds[..., None])
    )
    kinds = kinds[..., 0]

    # From here on the grid is of the quilt's pixels, with a rim where a tile wraps.
    rim = 0 if period is None else 2 * _REACH
    places = step * (grid(*(-(-side // step) + 2 * rim for side in wanted.shape)) - rim)
    places = places if period is None else places % period[None, None]
    cells, asked = (places + stride // 2) // stride, read(wanted, places)
    upper, lower = (read(kind, cells) for kind in kinds)
    origins = [places + read(layer, cells) for layer in layers]
    edges = _edges(Source(*(part[: frame[0], : frame[1]] for part in small)))
    lengths = 0.02 + 1 / (1 + sum(read(edges, each // step) ** 2 for each in origins))
    inside, contested = asked == upper, upper != lower
    depths = signed_distance(inside, contested, _REACH) / _REACH
    costs = -_PULL * depths - _fixed(depths) * jnp.sign(depths)
    # A cut would shrink every island, so the curvature that was asked for is given back.
    soft = local_mean(_REACH * depths[..., None], 3.0)[..., 0]
    costs += _USUAL * sum(shifted(soft, move) - soft for move in CROSS[1:])
    costs += (read(numbers, origins[0]) != upper) * 2.0 - (read(numbers, origins[1]) != lower) * 2.0
    lengths *= contested & jnp.roll(contested, -1, 0) & jnp.roll(contested, -1, 1)
    cut = minimum_cut(lengths, costs, inside.astype(jnp.float32), _STEPS)

    cut = cut[rim : len(cut) - rim, rim : cut.shape[1] - rim]
    cut = jax.image.resize(cut, (step * len(cut), step * cut.shape[1]), "linear")
    cells = (grid(*wanted.shape) + stride // 2) // stride
    chosen = jnp.where(
        cut[: len(wanted), : wanted.shape[1]] > 0.5, read(kinds[0], cells), read(kinds[1], cells)
    )
    chosen = jnp.where(read(kinds[0] != kinds[1], cells), chosen, wanted)
    swapped = found & (read(chosen, centres) == theirs)
    return Borders(
        jnp.where(swapped[..., None], others, offsets), chosen[..., None] // powers[None, None] % 2
    )


def _carried_on(
    offsets: Int[Array, "n m 2"],
    done: Bool[Array, "n m"],
    suits: Callable[[Array], Array],
    torus: Torus | None,
    turns: int,
) -> tuple[Int[Array, "n m 2"], Bool[Array, "n m"]]:
    """Patches that are not `done` take an offset that suits them from a neighbour that is."""

    def spread(_: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        offsets, done = state
        for move in CROSS[1:]:
            offered = neighbour(state[0], move, torus)
            taken = ~done & neighbour(state[1], move, torus) & suits(offered)
            offsets, done = jnp.where(taken[..., None], offered, offsets), done | taken
        return offsets, done

    return jax.lax.fori_loop(0, turns, spread, (offsets, done))


def _across(
    offsets: Int[Array, "n m 2"],
    own: Float[Array, "n m"],
    shown: Callable[[Array], Array],
    torus: Torus | None,
    turns: int,
) -> tuple[Int[Array, "n m 2"], Bool[Array, "n m"]]:
    """The offset of the nearest patch with another label, and whether one is in reach."""

    def differs(offered: Array) -> Array:
        return (shown(offered) != own) & (shown(offered) >= 0)

    others, found = offsets, jnp.zeros_like(own, bool)
    for move in CROSS[1:]:
        offered = neighbour(offsets, move, torus)
        taken = (neighbour(own, move, torus) != own) & differs(offered)
        others, found = jnp.where(taken[..., None], offered, others), found | taken
    return _carried_on(others, found, differs, torus, turns)


def _edges(source: Source) -> Float[Array, "h w"]:
    """Their strength beside others nearby, so that a faint texture's count as a bold one's do."""
    edges = edge_strength(mean_of_usable(source.colour, source.usable, 1.2))[..., None]
    usual = mean_of_usable(edges[::4, ::4], source.usable[::4, ::4], 4.0).repeat(4, 0).repeat(4, 1)
    return (edges / (_EDGE * usual + 1e-6))[..., 0]


def _fixed(depths: Float[Array, "h w"]) -> Bool[Array, "h w"]:
    """Where a border may not go: past its reach, or further than a thin part beside it is deep."""

    def most_nearby(image: Array) -> Array:
        for window in (2 * _REACH + 1, 1), (1, 2 * _REACH + 1):
            image = jax.lax.reduce_window(image, -np.inf, jax.lax.max, window, (1, 1), "SAME")
        return image

    thinner = jnp.minimum(most_nearby(depths), most_nearby(-depths))
    thinnest = -most_nearby(jnp.where(abs(depths) < 1.5 / _REACH, -thinner, -1.0))
    return abs(depths) >= jnp.where(thinnest < 0.75, 0.5 * thinnest, 0.9)

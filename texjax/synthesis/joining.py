"""Tiles that differ inside, and of which any two meet on all four sides.

The first is an ordinary tile. Each of the others starts from the first one's field along its
edges, and is quilted inward, so it need keep little more than the elements that cross them.
"""

from collections.abc import Iterator, Sequence
from itertools import chain

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from texjax.arrays import Pixels, colour_of
from texjax.inputs.materials import Material, repack, unpack
from texjax.inputs.tracing import is_traced
from texjax.ops.pyramid import blur
from texjax.runtime.batches import many
from texjax.runtime.progress import Progress, part_of
from texjax.runtime.stepwise import driver_for, run_part
from texjax.synthesis.exemplars import Prepared
from texjax.synthesis.methods import Copied, copy_pieces

_FADE = 10.0  # pixels, over which a difference in tone at the edge is spread inward
_RIM = (1, 1), (1, 1), (0, 0)


def joined_tiles(
    key: PRNGKeyArray, prepared: Prepared, numbers: Sequence[int], progress: Progress | None
) -> Iterator[Pixels | Material]:
    """Yield the tiles that have these numbers, which are in order."""
    others = [number for number in numbers if number]
    count, key_first = len(others) + 1, jax.random.fold_in(key, 0)
    first = copy_pieces(key_first, prepared, driver_for(part_of(progress, 0, 1, count)), key_first)
    report, own = part_of(progress, 1, count - 1, count), [first.result] * (0 in numbers)
    arguments = key, count, prepared, first, key_first
    return chain(own, many(_another, *arguments, numbers=others, progress=report) if others else ())


def stacked_tiles(
    key: PRNGKeyArray, prepared: Prepared, count: int, progress: Progress | None
) -> Array | Material:
    """Make so many tiles, along a first axis."""
    keys = jax.vmap(jax.random.fold_in, (None, 0))(key, np.arange(count, dtype=np.uint32))
    first = copy_pieces(keys[0], prepared, driver_for(part_of(progress, 0, 1, count)), keys[0])

    def another(number: Array | int, report: Progress | None = None) -> Array | Material:
        return _another(keys[number], prepared, first, keys[0], report)

    if is_traced():
        others = jax.lax.map(another, jnp.arange(1, count))
        return jax.tree.map(lambda x, rest: jnp.concatenate([x[None], rest]), first.result, others)
    tiles = (another(n, part_of(progress, n, 1, count)) for n in range(1, count))
    return jax.tree.map(lambda *each: jnp.stack(each), first.result, *tiles)


def _another(
    key: PRNGKeyArray,
    prepared: Prepared,
    first: Copied,
    key_first: PRNGKeyArray,
    progress: Progress | None = None,
) -> Array | Material:
    canvas, working = prepared.canvas._replace(shared=first.offsets), prepared.working
    made = copy_pieces(
        key, prepared._replace(canvas=canvas), driver_for(progress), key_first
    ).result
    (colour, maps), (model, models) = unpack(made), unpack(first.result)
    quilted = np.logical_not(working.keep_colours) & ~first.laid
    shaded = quilted & (np.arange(colour.shape[-1]) < colour_of(colour).shape[-1])
    met = {}
    for name, picture in maps.items():
        unit = working.normals[name].unit if name in working.normals else name == "normal"
        smooth = ~(working.labels.get(name, np.zeros(1, bool)) | unit) & quilted
        met[name] = run_part(_meeting, picture, models[name], smooth)
    return repack(made, run_part(_meeting, colour, model, shaded), met)


def _meeting(
    picture: Float[Array, "h w c"], first: Float[Array, "h w c"], smooth: Bool[Array, " _"]
) -> Float[Array, "h w c"]:
    """Give a picture the first tile's outermost pixels, and level its `smooth` channels to them."""
    edge = np.pad(
        np.zeros((len(first) - 2, first.shape[1] - 2, 1), np.float32), _RIM, constant_values=1
    )
    sums = blur(jnp.concatenate([edge * (first - picture), edge], -1), _FADE, radius=3 * int(_FADE))
    levelled = picture + smooth[None, None] * sums[..., :-1] / (sums[..., -1:] + 0.004)
    both = jnp.stack([picture, first])
    limits = (bound(both, axis=(0, 1, 2))[None, None] for bound in (jnp.min, jnp.max))
    return jnp.where(edge, first, levelled.clip(*limits))

"""Filling one hole in a crop: in even light, as sharp as its surroundings, and in their hues.

All of this can be traced, with or without the mask.
"""

from collections.abc import Callable, Sequence
from functools import partial, reduce
from operator import itemgetter

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray
from scipy import ndimage

from texjax.arrays import Pixels, Shape, colour_of, opaque
from texjax.inputs.filters import box_mean, enlarged, grown, nearest, put, restored, separable
from texjax.inputs.tracing import either, namespace, surely, values_of
from texjax.inputs.working import Working
from texjax.ops.driver import Driver
from texjax.patch.field import NearestNeighbourField
from texjax.retouching.gaps import blend, fill_gap, plan_for
from texjax.retouching.layers import redrawn
from texjax.runtime.stepwise import driver_for

THIN = 6  # the depth of a hole that one small patch spans

_TRIES = 4  # at most, for a fill that is as sharp as its surroundings
_SOFT = 0.09  # the logarithm of the ratio of sharpness that is near enough
_DARK = 0.1  # a grey level below which hues are mostly noise
_BLACK = 0.02  # is added to a grey before its logarithm is taken
_EVEN, _UNEVEN = 0.6, 1.0  # the range of that logarithm: of large elements, and of a spotlight

Refiner = Callable[..., NearestNeighbourField]
# How soft a fill is, and a function that draws all its layers.
_Attempt = tuple[Pixels, Callable[[], list[Pixels]]]


def fill_hole(
    key: PRNGKeyArray,
    layers: Sequence[Pixels],
    unknown: Pixels,
    mask: Pixels,
    working: Working,
    driver: Driver,
    *,
    depth: int,
    shape: Shape,
    tile: bool = False,
    flow: bool,
    refine: Refiner | None,
) -> list[Pixels]:
    """Return the layers with `mask`, a part of what is `unknown`, filled on a canvas of `shape`."""
    usable, deep = opaque(layers[0]) & ~unknown, depth > THIN
    # Filters that reach into the hole must find something like its edge there.
    edge, xp = nearest(~usable), namespace(usable, *layers)
    filled = [xp.asarray(layer)[edge] for layer in layers]
    if (planned := plan_for(usable, depth)) is None:
        return [restored(*pair, ~mask) for pair in zip(filled, layers, strict=True)]
    plan = planned._replace(flow=flow and deep, tile=tile)
    known = filled[0][..., :3].reshape(mask.size, -1)[:: 1 + mask.size // 2**17]
    gains = _gains(layers[0], usable, depth) if deep and not working.keep_colours else None
    if gains is not None:
        filled[0] = (layers[0] * gains)[edge]
    around = grown(mask, 49) & usable

    def attempt(key_try: PRNGKeyArray) -> _Attempt:
        arguments = key_try, plan, filled[0], shape, driver_for()
        field = fill_gap(*arguments, usable=usable, kept=usable, gap=unknown, maps=filled[1:])
        start = colour_of(blend(filled[0], field.draw(), unknown, plan))

        def draw() -> list[Pixels]:
            refined = refine and refine(key, field, jnp.asarray(start), usable, unknown, driver)
            return redrawn(refined or field, filled, unknown, working)

        return _softness(start, mask, around), draw

    keys = jax.random.split(key, _TRIES if deep and not surely(~around) else 1)
    colour, *maps = _first_sharp(attempt, keys, filled)
    if gains is not None:
        colour = (colour / gains).clip(0, 1)
    if not working.keep_colours and colour.shape[-1] > 2:
        where = np.s_[..., :3] if values_of(mask) is None else np.s_[mask, :3]
        pulled = _within_hues(colour[where].reshape(-1, 3), known)
        colour = put(colour, where, pulled.reshape(colour[where].shape))
    return [restored(*pair, ~mask) for pair in zip((colour, *maps), layers, strict=True)]


def _first_sharp(
    attempt: Callable[[Array], _Attempt], keys: Array, layers: list[Pixels]
) -> list[Pixels]:
    """Try each key until a fill is sharp enough, since the closest match is often a smooth one."""
    if all(values_of(each) is not None for each in (jax.random.key_data(keys), *layers)):
        tries = [attempt(keys[0])]
        while tries[-1][0] >= _SOFT and len(tries) < len(keys):
            tries.append(attempt(keys[len(tries)]))
        return min(tries, key=itemgetter(0))[1]()

    def step(state: tuple[Array, Array, list[Pixels]]) -> tuple[Array, Array, list[Pixels]]:
        number, least, best = state
        softness, draw = attempt(keys[number])
        better = either(softness < least, draw, lambda: best)
        return number + 1, jnp.minimum(softness, least), better

    first = jnp.int32(0), jnp.float32(jnp.inf), layers
    return jax.lax.while_loop(lambda x: (x[0] < len(keys)) & (x[1] >= _SOFT), step, first)[2]


def _softness(picture: Pixels, part: Pixels, around: Pixels) -> Pixels:
    """Measure how far apart the two regions' gradient energies are, as a logarithm."""
    xp = namespace(picture)
    squares = sum((slopes**2).sum(-1) for slopes in xp.gradient(picture, axis=(0, 1)))
    inside, outside = ((squares * x).sum() / (x.sum(dtype="f4") + 1) + 1e-7 for x in (part, around))
    return abs(xp.log(inside / outside)) / 2


def _within_hues(colours: Pixels, known: Pixels) -> Pixels:
    """Draw colours into the convex hull of the known hues, as levelling can push them out of it."""

    def hues(rgb: Pixels) -> tuple[Pixels, Pixels]:
        grey = rgb.mean(-1, keepdims=True)
        return (rgb - grey) / (grey + _DARK), grey

    (own, grey), (theirs, _), xp = hues(colours), hues(known), namespace(colours, known)
    angles = np.linspace(0, 2 * np.pi, 24, endpoint=False)
    directions = np.cos(angles + np.c_[0:3] * 2 * np.pi / 3, dtype="f4")
    middle = theirs.mean(0, keepdims=True)
    reaches = xp.quantile((theirs - middle) @ directions, 0.999, axis=0, keepdims=True) + 1e-4
    excess = reduce(xp.maximum, ((own - middle) @ each for each in (directions / reaches).T))
    pulled = grey + (middle + (own - middle) / excess.clip(1)[:, None]) * (grey + _DARK)
    return xp.where(excess[:, None] > 1, pulled.clip(0, 1), colours)


def _gains(picture: Pixels, usable: Pixels, depth: int) -> Pixels | None:
    """Return gains that even the light round a hole of this depth, or None if it is even already.

    In a shadow all differences are small, and any block seems to fit. So the light is divided out
    before matching, and put back after. `measure_light` won't serve: it takes a hole for mean
    light, and would even out a texture's own shading too.
    """
    sigma, colour = max(min(usable.shape) / 28, 0.5 * depth, 4), colour_of(picture)
    step, xp = max(int(sigma / 3), 1), namespace(picture, usable)
    known = xp.stack([colour.mean(-1) * usable, usable.astype(np.float32)], axis=-1)
    known = box_mean(known, step)[step // 2 :: step, step // 2 :: step]

    def logarithm(sigma: float) -> Pixels:
        """Sum ever wider blurs, which count for ever less, and carry the light across the hole."""
        blurs = {n: partial(ndimage.gaussian_filter1d, sigma=n * sigma / step) for n in (1, 2, 5)}
        sums = 1e-6 * known.mean(axis=(0, 1), keepdims=True)
        sums = sum((separable(blur, known) / n**4 for n, blur in blurs.items()), sums)
        return xp.log(sums[..., :1] / (sums[..., 1:] + 1e-30) + _BLACK)

    spread = xp.ptp(xp.quantile(logarithm(2 * sigma), np.array([0.05, 0.95], np.float32)))
    if surely((strength := ((spread - _EVEN) / (_UNEVEN - _EVEN)).clip(0, 1)) == 0):
        return None
    gains = xp.exp(-strength * enlarged(logarithm(sigma), usable.shape))
    gains /= (gains * colour * usable[..., None]).max().clip(1e-6)
    lit = (np.arange(picture.shape[-1]) < colour.shape[-1])[None, None] & (strength > 0)
    return xp.where(lit, gains, 1).astype(np.float32)

"""Video textures of any size and length (Georgiadis et al., 2015, section 4.2).

Patch synthesis lays out the first frame, and later ones follow the clip. When that runs out, it is
spliced to an earlier point, as in Schödl et al. (2000). Each neighbourhood goes over at the frame
where the two runs match best, so a join is spread over many frames, and few pixels are a blend.
"""

import itertools
import logging
from collections.abc import Iterator

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, PRNGKeyArray
from scipy import ndimage

from texjax.arrays import colour_of, round_up
from texjax.errors import InputError, check_choice, check_counts
from texjax.images.exemplar import Canvas, Exemplar
from texjax.inputs.methods import METHODS, PRESETS
from texjax.inputs.numbers import checked_shape
from texjax.io.clips import Clip, eight_bits
from texjax.patch import fast, paper
from texjax.patch.field import NearestNeighbourField
from texjax.patch.source import Source
from texjax.representation.structure import MAJOR, as_frames, floats, in_pixels, reduced, structures
from texjax.representation.summary import Summary, pack_samples
from texjax.retouching.lighting import resized
from texjax.runtime.keys import concrete_key
from texjax.runtime.stepwise import driver_for

_PATCH = 16  # the side of the paper preset's neighbourhoods
_LEAST_SHARE = 0.25  # of a clip's frames, and of their area, that must be left as texture
_JOIN = 12  # frames that a splice is spread over
_FADE = 2.5  # frames that one place takes to go over
_SIDE = 80  # of the area that matches are measured in
_REACH = 2.5  # pixels, at that size
_CHANCE = 0.3  # of a jump's cost, so that a long video doesn't always take the same one

_log = logging.getLogger("texjax")


def animate(
    key: PRNGKeyArray,
    clip: Clip | Summary | ArrayLike,
    shape: tuple[int, int],
    frames: int,
    *,
    loop: bool = False,
    preset: str = "fast",
    whole: bool = False,
) -> Iterator[np.ndarray]:
    """Yield frames of `shape`, in 0..1, that move as `clip` does. Each is made when asked for.

    Args:
        clip: A `Clip`, an array of (frames, height, width, channels), or a clip's `Summary`.
        frames: How many to make.
        loop: The last frame leads into the first.
        preset: "paper" finds each patch of a frame again among the clip's pairs of frames, and
            copies what follows it. "fast" keeps each match until the clip runs out.
        whole: Copy from all of the clip. Otherwise its structures are left out, such as a window's
            frame or a hand that passes.
    """
    check_choice("preset", preset, PRESETS)
    check_counts(frames=frames)
    shape = checked_shape(shape, METHODS["patch"].largest_result[preset], f"the {preset} preset")
    key, summary = concrete_key(key), clip if isinstance(clip, Summary) else None
    sheet = summary and pack_samples(summary.samples)
    source = eight_bits(sheet.frames) if sheet else colour_of(as_frames(clip, "the clip", 32))
    if len(source) < 3:
        raise InputError(f"the clip needs three frames to move, and has {len(source)}.")
    usable = sheet.usable if sheet else np.ones(source.shape[1:3], bool)
    if not (sheet or whole):
        source, usable = _texture_in(source)
    if sheet and sheet.boxes[-1].height < _PATCH:
        raise InputError(f"a summary's samples need {_PATCH} pixels a side to move. Give a side.")

    paired = preset == "paper"
    height, width = (round_up(max(side, 4 * _PATCH), 4) if paired else side for side in shape)
    if sheet:
        field = sheet.field(key, (height, width), tile=paired)
    else:
        exemplar = Exemplar(floats(source[0]), usable)
        field = fast.find_field(key, exemplar, Canvas((height, width), paired), {}, driver_for())
    stream = _endless(source, np.random.default_rng(np.asarray(jax.random.key_data(key))))

    def ended(stream: Iterator[np.ndarray]) -> Iterator[np.ndarray]:
        return _looped(stream, frames) if loop else itertools.islice(stream, frames)

    if not paired:
        return (np.asarray(field.draw(frame)) for frame in ended(stream))
    made = _from_pairs(field, stream, usable)
    return ended(frame[: shape[0], : shape[1]] for frame in made)


def _from_pairs(
    field: NearestNeighbourField, source: Iterator[np.ndarray], usable: np.ndarray
) -> Iterator[np.ndarray]:
    """Match each patch on the frame before, and carry the frame after along with it.

    The first matches are the field's. From noise, Algorithm 1 settles on a clip's smoothest part.
    """
    image = field.draw()
    state = paper.init(jax.device_put(np.tile(image, 2)), _PATCH)
    places = _PATCH // 4 * np.moveaxis(np.indices(state.weights.shape), 0, -1)
    middles = (places + _PATCH // 2) % field.shape
    offsets = np.asarray(field.matches.offsets)[*np.moveaxis(middles // field.stride, -1, 0)]
    state = state._replace(corners=jax.device_put(np.int32(middles + offsets - _PATCH // 2)))
    for pair in itertools.pairwise(source):
        state = field.driver.call(_next_frame, state, np.dstack(pair), usable)
        yield np.asarray(state.image)[..., image.shape[-1] :].copy()


def _next_frame(state: paper.PaperState, pair: Array, usable: Array) -> paper.PaperState:
    latest = state.image[..., pair.shape[-1] // 2 :]
    state = state._replace(image=jnp.tile(latest, 2), changed=jnp.array(True))
    return paper.step(Source(pair, usable), state, _PATCH)


def _texture_in(frames: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Find the longest run of frames that nothing passes through, and where they show texture."""
    found = structures(frames) == MAJOR
    passing = found & ~ndimage.binary_dilation(found.mean(0) > 0.25, np.ones((3, 3)))
    runs, _ = ndimage.label(~passing.any((1, 2)))
    kept = np.flatnonzero(runs == np.argmax(np.bincount(runs, runs > 0)))
    if runs.any() and max(_LEAST_SHARE * len(frames), 8) <= len(kept) < len(frames):
        _log.warning("using frames %d to %d, as something passes through others", *kept[[0, -1]])
        frames, found = frames[kept[0] : kept[-1] + 1], found[kept]
    usable = ~in_pixels(found.any(0), frames.shape[1:])
    side = min(usable.shape) * 3 // 8
    roomy = ndimage.minimum_filter(usable, max(side, 32), mode="constant").mean() > 0.05
    if usable.all() or usable.mean() < _LEAST_SHARE or not roomy:
        return frames, np.ones_like(usable)
    _log.warning(
        "leaving out %.0f%% of the picture, which is not texture", 100 - 100 * usable.mean()
    )
    return frames, usable


def _endless(frames: np.ndarray, random: np.random.Generator) -> Iterator[np.ndarray]:
    """Play uint8 frames to near their end, go back to near their start, and so on. Gives floats."""
    count, length = len(frames), max(min(_JOIN, len(frames) // 3), 1)
    small = np.stack([reduced(frame, _SIDE // 2)[0].ravel() for frame in frames])
    slack, now = (count - 2 * length) // 3, 0
    exits = range(count - length - slack, count - length + 1)
    jumps = list(itertools.product(exits, range(slack + 1)))
    apart = np.stack([np.mean((small - each) ** 2, axis=1) for each in small])
    costs = np.array([np.trace(apart[i : i + length, j : j + length]) for i, j in jumps]) + 1e-9
    while True:
        leave, arrive = jumps[np.argmin(costs * random.uniform(1, 1 + _CHANCE, len(costs)))]
        yield from map(floats, frames[now:leave])
        yield from _spliced(floats(frames[leave:][:length]), floats(frames[arrive:][:length]))
        now = arrive + length


def _looped(stream: Iterator[np.ndarray], count: int) -> Iterator[np.ndarray]:
    """Yield `count` frames, of which the last lead into the first. Only a join's worth is held."""
    length = min(_JOIN, count)
    opening = np.stack(list(itertools.islice(stream, length)))
    yield from itertools.islice(stream, count - length)
    yield from _spliced(np.stack(list(itertools.islice(stream, length))), opening)


def _spliced(old: np.ndarray, new: np.ndarray) -> Iterator[np.ndarray]:
    squares = (np.sum((a - b) ** 2, -1, keepdims=True) for a, b in zip(old, new, strict=True))
    length, errors = len(old), np.stack([reduced(each, _SIDE)[0][..., 0] for each in squares])
    errors = np.log(ndimage.gaussian_filter(errors, (0.5, _REACH, _REACH)) + 1e-9)
    # Without this, all places would go over in the one frame that matches best as a whole.
    errors -= errors.mean((1, 2), keepdims=True)
    spare = min(1, (length - 1) // 2)
    best = spare + np.argmin(errors[spare : length - spare], axis=0).astype(np.float32)
    times = resized(ndimage.gaussian_filter(best, 1.0), old.shape[1:3])[..., None]
    for number, (before, after) in enumerate(zip(old, new, strict=True)):
        yield before + np.clip((number - times) / _FADE + 0.5, 0, 1) * (after - before)

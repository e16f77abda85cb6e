"""More of a moving texture, at any size and for any length of time (section 4.2)."""

import itertools
import logging
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from scipy import ndimage

from texjax.errors import InputError, check_choice
from texjax.io.clips import eight_bits
from texjax.losses.checks import check_counts
from texjax.ops.grids import grid, read
from texjax.representation.sources import as_frames, floats
from texjax.representation.splicing import endless, looped
from texjax.representation.structure import MAJOR, in_pixels, structures
from texjax.representation.summary import Summary, lay_out
from texjax.synthesis.api import concrete_key
from texjax.synthesis.guides.guidance import Guidance
from texjax.synthesis.methods import METHODS, PRESETS, checked_shape
from texjax.synthesis.patch import fast, paper
from texjax.synthesis.patch.collage import Collage
from texjax.synthesis.patch.source import Source, round_up
from texjax.synthesis.pictures import colour_of

_PATCH = 16  # the side of the paper preset's neighbourhoods
_LEAST_SHARE = 0.25  # of a clip's frames, and of their area, that must be left as texture

_log = logging.getLogger("texjax")


def animate(
    key: Any,
    clip: Any,
    shape: Any,
    frames: Any,
    *,
    loop: bool = False,
    preset: str = "fast",
    whole: bool = False,
) -> Iterator[np.ndarray]:
    """Frames of `shape`, in 0..1, that move as `clip` does. Each is made as it is asked for.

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
    sheet = summary and lay_out(summary.samples)
    source = eight_bits(sheet.frames) if sheet else colour_of(as_frames(clip, "the clip", 32))
    if len(source) < 3:
        raise InputError(f"the clip needs three frames to move, and has {len(source)}.")
    usable = sheet.usable if sheet else np.ones(source.shape[1:3], bool)
    if not (sheet or whole):
        source, usable = _texture_in(source)
    if sheet and sheet.boxes[-1].height < _PATCH:
        raise InputError(f"a summary's samples need {_PATCH} pixels a side to move. Give a side.")

    paired = preset == "paper"
    canvas: Any = tuple(round_up(max(side, 4 * _PATCH), 4) for side in shape) if paired else shape
    guidance = Guidance({}, known=usable, tile=paired)
    if sheet:
        collage = sheet.collage(key, canvas, tile=paired)
    else:
        collage = fast.compose(key, floats(source[0]), canvas, None, guidance)
    stream = endless(source, np.random.default_rng(np.asarray(jax.random.key_data(key))))

    def ended(stream: Iterator[np.ndarray]) -> Iterator[np.ndarray]:
        return looped(stream, frames) if loop else itertools.islice(stream, frames)

    if not paired:
        return (np.asarray(collage.showing(frame).draw()) for frame in ended(stream))
    made = _from_pairs(collage, stream, jnp.asarray(usable))
    return ended(frame[: shape[0], : shape[1]] for frame in made)


def _from_pairs(
    collage: Collage, source: Iterator[np.ndarray], usable: Any
) -> Iterator[np.ndarray]:
    """A patch is matched on the frame before, and the frame after is carried along with it.

    The first matches are the collage's. From noise, Algorithm 1 settles on a clip's smoothest part.
    """
    image = collage.draw()
    state = paper.init(image, _PATCH)
    places = _PATCH // 4 * grid(*state.weights.shape)
    middles = (places + _PATCH // 2) % jnp.array([[collage.shape]])
    offsets = read(collage.field.offsets, middles // collage.stride)
    state = state._replace(corners=middles + offsets - _PATCH // 2)
    for pair in itertools.pairwise(source):
        state = state._replace(image=jnp.tile(image, 2), changed=jnp.array(True))
        state = paper.step(Source(jnp.asarray(np.dstack(pair)), usable), state, _PATCH)
        image = state.image[..., image.shape[-1] :]
        yield np.asarray(image)


def _texture_in(frames: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The longest run of frames that nothing passes through, and where they show texture."""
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

"""Video textures of any size and length (Georgiadis et al., 2015, section 4.2)."""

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
from texjax.inputs.limits import LIMITS, PRESETS
from texjax.inputs.sizes import checked_shape
from texjax.io.clips import Clip, eight_bits
from texjax.ops.grids import grid, read
from texjax.patch import fast, paper
from texjax.patch.field import NearestNeighbourField
from texjax.patch.source import Source
from texjax.representation.sources import as_frames, floats
from texjax.representation.splicing import endless, looped
from texjax.representation.structure import MAJOR, in_pixels, structures
from texjax.representation.summary import Summary, pack_samples
from texjax.runtime.keys import concrete_key

_PATCH = 16  # the side of the paper preset's neighbourhoods
_LEAST_SHARE = 0.25  # of a clip's frames, and of their area, that must be left as texture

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
    shape = checked_shape(shape, LIMITS["patch"].largest_result[preset], f"the {preset} preset")
    key, summary = concrete_key(key), clip if isinstance(clip, Summary) else None
    atlas = summary and pack_samples(summary.samples)
    source = eight_bits(atlas.frames) if atlas else colour_of(as_frames(clip, "the clip", 32))
    if len(source) < 3:
        raise InputError(f"the clip needs three frames to move, and has {len(source)}.")
    usable = atlas.usable if atlas else np.ones(source.shape[1:3], bool)
    if not (atlas or whole):
        source, usable = _texture_in(source)
    if atlas and atlas.boxes[-1].height < _PATCH:
        raise InputError(f"a summary's samples need {_PATCH} pixels a side to move. Give a side.")

    paired = preset == "paper"
    height, width = (round_up(max(side, 4 * _PATCH), 4) if paired else side for side in shape)
    if atlas:
        field = atlas.field(key, (height, width), tile=paired)
    else:
        exemplar = Exemplar(floats(source[0]), usable)
        field = fast.find_field(key, exemplar, Canvas((height, width), paired), {})
    stream = endless(source, np.random.default_rng(np.asarray(jax.random.key_data(key))))

    def ended(stream: Iterator[np.ndarray]) -> Iterator[np.ndarray]:
        return looped(stream, frames) if loop else itertools.islice(stream, frames)

    if not paired:
        return (np.asarray(field.draw(frame)) for frame in ended(stream))
    made = _from_pairs(field, stream, jnp.asarray(usable))
    return ended(frame[: shape[0], : shape[1]] for frame in made)


def _from_pairs(
    field: NearestNeighbourField, source: Iterator[np.ndarray], usable: Array
) -> Iterator[np.ndarray]:
    """A patch is matched on the frame before, and the frame after is carried along with it.

    The first matches are the field's. From noise, Algorithm 1 settles on a clip's smoothest part.
    """
    image = field.draw()
    state = paper.init(image, _PATCH)
    places = _PATCH // 4 * grid(*state.weights.shape)
    middles = (places + _PATCH // 2) % jnp.array([[field.shape]])
    offsets = read(field.matches.offsets, middles // field.stride)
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

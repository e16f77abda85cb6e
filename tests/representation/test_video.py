import gc
import tracemalloc

import jax
import numpy as np
import pytest

import texjax
from tests.pictures import sharpness, swaying

KEY = jax.random.key(0)
CLIP = swaying(30)
SHAPE = 140, 301


def changes(frames):
    """From each frame to the next, over the clip's usual."""
    ours, theirs = (abs(np.diff(x, axis=0)).mean((1, 2, 3)) for x in (frames, CLIP / 255))
    return ours / theirs.mean()


def test_a_long_loop_never_freezes_jumps_or_blurs():
    frames = list(texjax.animate(KEY, CLIP, SHAPE, 100, loop=True))
    assert np.shape(frames) == (100, *SHAPE, 3)
    steps = changes([*frames, frames[0]])
    assert 0.6 < steps.min() < steps.max() < 1.7
    assert min(map(sharpness, frames)) > 0.8 * sharpness(CLIP[0] / 255)


def test_memory_does_not_grow_with_the_length():
    def in_use():
        """NumPy's buffers are traced, and XLA's are not."""
        return tracemalloc.get_traced_memory()[0] + sum(x.nbytes for x in jax.live_arrays())

    stream = texjax.animate(KEY, CLIP, SHAPE, 10**9, whole=True)
    gc.collect()  # or other tests' arrays could be freed on the way, and hide any growth
    tracemalloc.start()
    held = [in_use() for _ in zip(range(120), stream, strict=False)]
    tracemalloc.stop()
    assert max(held[60:]) < max(held[:60]) + 1e6


@pytest.mark.long
def test_pairs_of_frames_carry_the_motion():
    frames = list(texjax.animate(KEY, CLIP, (130, 131), 5, preset="paper", whole=True))
    assert np.shape(frames) == (5, 130, 131, 3)
    assert 0.6 < changes(frames).mean() < 1.5
    assert sharpness(frames[-1]) > 0.8 * sharpness(CLIP[0] / 255)


def test_something_that_passes_through_is_left_out():
    frames = CLIP.copy()
    for number in range(6):
        frames[24 + number, 60:120, 20 * number :][:, :60] = 0, 60, 255
    assert not any((f @ [-1, 0, 1] > 0.5).any() for f in texjax.animate(KEY, frames, SHAPE, 40))


@pytest.mark.parametrize(
    ("clip", "frames", "named"),
    [(CLIP[:2], 5, "three frames"), (CLIP[:, :9], 5, "32 pixels"), (CLIP, 0, "frames")],
    ids=["short", "narrow", "none"],
)
def test_a_mistake_is_refused_at_the_call(clip, frames, named):
    with pytest.raises(texjax.InputError, match=named):
        texjax.animate(KEY, clip, SHAPE, frames)

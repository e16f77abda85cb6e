"""A texture as a few of its samples, and more of it from those (Georgiadis et al., 2015, 3.1)."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from texjax.arrays import round_up
from texjax.errors import InputError, check_choice
from texjax.images.atlas import Box, extent, shelve
from texjax.images.exemplar import Canvas, Exemplar
from texjax.inputs.limits import LIMITS, PRESETS
from texjax.inputs.sizes import checked_shape
from texjax.ops.blocks import from_blocks
from texjax.ops.grids import read_patches
from texjax.patch import fast, paper
from texjax.patch.field import NearestNeighbourField
from texjax.patch.source import Source
from texjax.runtime.keys import checked_key

_GAP = 2


class Summary(NamedTuple):
    """Square samples of a picture, or of a clip, where each runs through several frames."""

    samples: tuple[np.ndarray, ...]
    """Each is (side, side, c) or (frames, side, side, c), in 0..1."""
    corners: np.ndarray
    """Where each is from: (row, column) or (frame, row, column)."""
    shape: tuple[int, ...]
    """Of the source."""

    @property
    def ratio(self) -> float:
        """The paper's ξ: 8 bits a value and 16 a coordinate, over the source's 8 bits a value."""
        stored = sum(sample[..., 0].size for sample in self.samples) + 2 * self.corners.size
        return stored / math.prod(self.shape[:-1])


class Atlas(NamedTuple):
    """A summary's samples side by side."""

    frames: np.ndarray
    usable: np.ndarray
    boxes: tuple[Box, ...]

    def field(
        self, key: PRNGKeyArray, shape: tuple[int, int], *, tile: bool = False
    ) -> NearestNeighbourField:
        sides = [box.height for box in self.boxes]
        typical = (min(max(sides), 3 * min(sides) // 2),) * 2
        exemplar = Exemplar(self.frames[0], self.usable)
        return fast.find_field(key, exemplar, Canvas(shape, tile), {}, typical=typical)

    def places(self, size: int) -> np.ndarray:
        """The corners of about 4,000 patches that lie within a sample, or of all if fewer."""
        boxes = [box for box in self.boxes if box.height >= size]
        spacing = math.ceil(math.sqrt(sum((b.height - size + 1) ** 2 for b in boxes) / 4096))
        grids = [
            np.mgrid[: box.height - size + 1 : spacing, : box.width - size + 1 : spacing]
            for box in boxes
        ]
        pairs = zip(grids, boxes, strict=True)
        return np.concatenate([each.reshape(2, -1).T + box[:2] for each, box in pairs], dtype="i4")


def pack_samples(samples: Sequence[np.ndarray]) -> Atlas:
    """On shelves, the largest first."""
    tubes = sorted((s.reshape(-1, *s.shape[-3:]) for s in samples), key=lambda s: -s.shape[1])
    room = math.sqrt(sum((tube.shape[1] + _GAP) ** 2 for tube in tubes))
    boxes = shelve([tube.shape[1:3] for tube in tubes], room, _GAP, overhang=0.5)
    shape = extent(boxes)[0] + _GAP, extent(boxes)[1]
    frames = np.zeros((len(tubes[0]), *shape, tubes[0].shape[-1]), np.float32)
    usable = np.zeros(shape, bool)
    for tube, box in zip(tubes, boxes, strict=True):
        frames[:, *box.slices], usable[box.slices] = tube, True
    return Atlas(frames, usable, boxes)


def regrow(
    key: PRNGKeyArray, summary: Summary, shape: tuple[int, int], *, preset: str = "fast"
) -> Float[Array, "h w c"]:
    """A picture of `shape` from a summary alone. For a clip's summary, `animate` gives frames.

    The `paper` preset is Algorithm 1, from a random mosaic of the samples. From noise, so few
    patches settle on the smoothest. They have a half and a quarter of the largest sample's side.
    """
    check_choice("preset", preset, PRESETS)
    if not isinstance(summary, Summary) or not summary.samples:
        raise InputError("the summary must be what summarise gives.")
    shape = checked_shape(shape, LIMITS["patch"].largest_result[preset], f"the {preset} preset")
    key, atlas = checked_key(key), pack_samples(summary.samples)
    if preset == "fast":
        if atlas.boxes[-1].height < 16:
            raise InputError('samples under 16 pixels a side need preset="paper".')
        return atlas.field(key, shape).draw()

    source, side = Source(*jax.device_put((atlas.frames[0], atlas.usable))), atlas.boxes[0].height
    sizes = sorted({max(side // 4 // part * 4, 4) for part in (2, 4)}, reverse=True)
    rows, columns = (round_up(max(length, side), math.lcm(*sizes) // 4) for length in shape)
    corners = jax.random.choice(key, atlas.places(side), (rows // side + 1, columns // side + 1))
    tiles = read_patches(source.pixels, corners, side)
    image = from_blocks(tiles)[:rows, :columns]
    for size in sizes:
        image = paper.converge(source, image, size, jax.device_put(atlas.places(size))).image
    return image[: shape[0], : shape[1]]

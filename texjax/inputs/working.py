"""From what a caller gave to what the methods work on, and from their result back again.

A method takes pictures in 0..1, and takes a colour's alpha for the part that it may copy. So other
ranges are mapped there, and an alpha that is data goes along as one more map.
"""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

from texjax.arrays import Pixels, colour_of
from texjax.inputs.materials import Material, MaterialOptions
from texjax.inputs.normal_maps import KINDS, Normals, find_normals
from texjax.inputs.pictures import holds_labels
from texjax.inputs.ranges import Range, colour_range, from_unit, map_range, to_unit
from texjax.inputs.tracing import either, namespace, readable, surely

# The names of three maps that no caller's has.
ALPHA, CUT_OUT, ESTIMATES = "\0the colour's alpha", "\0a cut-out's own colour", "\0estimates"


class Working(NamedTuple):
    """The shell's record of an exemplar: its pictures in 0..1, and what was guessed about them."""

    pictures: Sequence[Pixels]
    maps: Mapping[str, Pixels]
    normals: dict[str, Normals]
    colour_range: Range | None
    map_ranges: dict[str, Range | None]
    labels: dict[str, Pixels]  # for each map, the channels whose values must be kept
    keep_colours: bool  # whether pixels may only be copied, and never blended
    cut_out: Pixels | bool = False  # whether the picture was put on a background to be matched

    @property
    def matched_maps(self) -> list[Pixels]:
        """The maps that may count in the matching. Those made from the colour would add nothing."""
        return [picture for name, picture in self.maps.items() if name not in (CUT_OUT, ESTIMATES)]

    def restore(self, colour: Pixels, maps: Mapping[str, Pixels]) -> Material:
        """Give a result the channels and the ranges of what was given."""
        drawn = {name: from_unit(each, self.map_ranges[name]) for name, each in maps.items()}
        own = either(self.cut_out, lambda: drawn.pop(CUT_OUT), lambda: colour)
        own = from_unit(own, self.colour_range)
        if (alpha := drawn.pop(ALPHA, None)) is not None:
            own = namespace(own, alpha).concat([own, alpha], axis=-1)
        return Material(own, drawn)


def to_working(
    pictures: Sequence[Pixels], maps: Mapping[str, Pixels], options: MaterialOptions
) -> Working:
    """Map checked pictures to 0..1, and guess what they hold. What needs nothing is not copied."""
    range_, kinds = colour_range(pictures), dict(options.map_kinds or {})
    pictures, maps = [to_unit(picture, range_) for picture in pictures], dict(maps)
    cut_out: Pixels | bool = False
    if options.carries_alpha(first := pictures[0]):
        kinds |= {ALPHA: "data", CUT_OUT: "data"}
        colour, maps[ALPHA], cut_out = colour_of(first), first[..., -1:], _is_cut_out(first)
        pictures = [either(cut_out, lambda: _on_a_background(first), lambda: colour)]
        if not surely(~cut_out):
            maps[CUT_OUT] = colour
    keep_colours = bool(options.keep_colours)
    labels = {
        name: holds_labels(each) & (name not in (CUT_OUT, ESTIMATES)) | keep_colours
        for name, each in maps.items()
    }
    if ALPHA in maps:  # Levelled, a cut-out's alpha would veil what is clear.
        labels[ALPHA] = labels[ALPHA] | cut_out
    ranges = {name: map_range(each, labels[name]) for name, each in maps.items()}
    maps = {name: to_unit(each, ranges[name]) for name, each in maps.items()}
    normals = {
        name: KINDS[kinds[name]] if name in kinds else find_normals(name, each)
        for name, each in maps.items()
    }
    return Working(pictures, maps, normals, range_, ranges, labels, keep_colours, cut_out)


def _is_cut_out(picture: Pixels) -> Pixels:
    """Tell whether a picture is mostly clear or solid, or has no colours where it is clear."""
    alpha = readable(picture)[..., -1]
    clear, solid = (abs(alpha) < 0.02).mean(), (abs(alpha - 1) < 0.1).mean()
    blank = is_blank(colour_of(readable(picture)), alpha[..., None] == 0)
    return (clear > 0.01) & (solid > 0.01) & ((clear + solid > 0.5) | blank)


def is_blank(colour: Pixels, where: Pixels) -> Pixels:
    """Tell whether a picture has one colour wherever `where` is true, as under clear pixels."""
    xp = namespace(colour, where)
    return (xp.where(where, colour, 0).max((0, 1)) == xp.where(where, colour, 1).min((0, 1))).all()


def _on_a_background(picture: Pixels) -> Pixels:
    """Lay a cut-out on black or white, since its colour alone may not show its outlines."""
    pixels = readable(picture)
    colour, alpha = colour_of(pixels), pixels[..., -1:].clip(0, 1)
    background = ((colour * alpha).mean() < 0.5 * alpha.mean()).astype(colour.dtype)
    return background + alpha * (colour - background)

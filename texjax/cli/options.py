"""The arguments and flags that several commands share."""

from collections.abc import Sequence
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from texjax import examples
from texjax.cli.parsing import factor
from texjax.errors import InputError
from texjax.inputs.materials import MaterialOptions
from texjax.inputs.requests import Tile

EXEMPLAR_HELP = f"A picture of the texture, or an example: {', '.join(examples.NAMES)}."
Exemplar = Annotated[str, Argument(metavar="EXEMPLAR", help=EXEMPLAR_HELP)]
Output = Annotated[
    str,
    Option("-o", "--output", metavar="FILE", help="A .png, .jpg, .tif, .webp, .bmp, .tga or .exr."),
]
FileOrFolder = Annotated[
    str,
    Option(
        "-o",
        "--output",
        metavar="FILE|FOLDER/",
        help="A .png, .jpg, .tif, .webp, .bmp, .tga or .exr. A folder gets a result for each "
        "picture or material, under its own name.",
    ),
]
Preset = Annotated[
    str, Option(metavar="fast|paper", help="paper is the method as published, and is slow.")
]
Seed = Annotated[int, Option(metavar="N", help="The same seed gives the same result.")]
Count = Annotated[
    int, Option(metavar="N", help="Make N results. For a.png they are a-0.png, a-1.png, ...")
]
Scale = Annotated[
    float | None,
    Option(
        metavar="F",
        parser=factor("--scale"),
        help="Resize the exemplar first: 0.5 or 50% halves its features.",
    ),
]
Steps = Annotated[int | None, Option(metavar="N", help="A neural method's steps at full size.")]
Network = Annotated[
    str | None,
    Option(metavar="vgg19|resnet18|resnet50", help="A neural method's network. Default: vgg19."),
]
Weights = Annotated[
    str | None, Option(metavar="FILE", help="The network's weights, in place of a download.")
]
Labels = Annotated[
    tuple[str, str] | None,
    Option(
        metavar="SOURCE TARGET",
        help="Two pictures in flat colours: the exemplar's regions, and where each is wanted.",
    ),
]
Maps = Annotated[
    list[str] | None,
    Option(
        metavar="FILE...",
        help="Normal, roughness or height maps to carry along. normal.png gives OUT-normal.png.",
    ),
]
MapKinds = Annotated[
    list[str] | None,
    Option(
        "--map-kind",
        metavar="FILE=KIND",
        help="What one of the maps holds: data, or normals as xyz, xy or dxt5nm. "
        "Default: as its content shows.",
    ),
]
Alpha = Annotated[
    str,
    Option(
        metavar="transparency|data",
        help="data carries the picture's alpha along, for a cut-out or a packed map.",
    ),
]
EvenLight = Annotated[
    bool, Option("--even-light", help="Take out uneven light first, all over the photo.")
]
LightStrength = Annotated[
    float | None,
    Option(
        metavar="F",
        parser=factor("--light-strength"),
        help="Even the light this far, from 0 to 1. Default: 1.",
    ),
]
LightRadius = Annotated[
    float | None,
    Option(
        metavar="F",
        parser=factor("--light-radius"),
        help="Even the light over this share of the shorter side. Default: as the photo needs.",
    ),
]
Crop = Annotated[
    str | None, Option(metavar="X,Y,W,H", help="Use only this rectangle of the picture.")
]
Corners = Annotated[
    tuple[str, str, str, str] | None,
    Option(
        metavar="X,Y X,Y X,Y X,Y",
        help="Use only what lies within these, clockwise from the top left, and straighten it.",
    ),
]
TileX = Annotated[
    bool, Option("--tile-x", help="A strip: it tiles sideways, and keeps its order downward.")
]
TileY = Annotated[
    bool, Option("--tile-y", help="A strip: it tiles downward, and keeps its order sideways.")
]
KeepColours = Annotated[
    bool, Option("--keep-colours", help="Only copy pixels, and blend none, as for pixel art.")
]
Memory = Annotated[
    float, Option(metavar="GB", help="Past this, a neural method works in overlapping blocks.")
]
Flips = Annotated[bool, Option("--flips", help="Use the exemplar's mirror images too.")]
Rotations = Annotated[
    int | None, Option(metavar="N", help="Use N copies of the exemplar, rotated evenly.")
]


def tiling(both: bool, x: bool, y: bool) -> Tile:
    """From --tile, --tile-x and --tile-y.

    >>> tiling(False, True, False), tiling(False, True, True)
    ('x', True)
    """
    return True if both or (x and y) else "x" if x else "y" if y else False


def material(
    alpha: str, maps: Sequence[str], map_kinds: list[str] | None, keep_colours: bool = False
) -> MaterialOptions:
    """A map may be called by its file's name alone.

    >>> material("data", ["stone/n.png"], ["n.png=xy"]).map_kinds
    {'stone/n.png': 'xy'}
    """
    kinds = {}
    for each in map_kinds or ():
        name, _, kind = each.rpartition("=")
        if not name:
            raise InputError(f"--map-kind {each} names no map. Give one, as in normal.png=xyz.")
        named = [path for path in maps if Path(name) in (Path(path), Path(Path(path).name))]
        kinds[named[0] if named else name] = kind
    return MaterialOptions(alpha, kinds, keep_colours)


def spread_maps(words: list[str]) -> list[str]:
    """Give each file after `--maps` a flag of its own, which is how the parser takes several.

    >>> spread_maps("in --maps a b -o c".split())
    ['in', '--maps', 'a', '--maps', 'b', '-o', 'c']
    """
    spread: list[str] = []
    for word in words:
        if spread[-2:-1] == ["--maps"] and not word.startswith("-"):
            spread.append("--maps")
        spread.append(word)
    return spread

"""The arguments and flags that several commands share, how they are parsed, and what they do."""

import glob
import inspect
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from typing import Annotated, Any, NamedTuple

import numpy as np
from typer import Argument, Option
from typer.core import TyperCommand
from typer.models import OptionInfo

import texjax
from texjax import examples
from texjax.errors import InputError
from texjax.inputs.corners import check_corners, corners_of_crop, parse_numbers
from texjax.inputs.materials import Material, MaterialOptions
from texjax.inputs.numbers import parse_factor
from texjax.inputs.requests import Tile
from texjax.io.input_files import Exemplars


def check_cluster(coordinator: str | None, processes: int | None, process: int | None) -> None:
    if coordinator is None and (processes, process) != (None, None):
        raise InputError("--processes and --process need --coordinator.")


def factor_option(flag: str, help: str) -> OptionInfo:
    """Declare a flag that takes a number as 0.5, 0,5, 50% or 1/2."""
    return Option(metavar="F", parser=lambda text: parse_factor(str(text), flag), help=help)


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
Overwrite = Annotated[
    bool,
    Option("--overwrite", help="In a folder of results, replace files that texjax didn't make."),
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
    factor_option("--scale", "Resize the exemplar first: 0.5 or 50% halves its features."),
]
Coordinator = Annotated[
    str | None,
    Option(metavar="HOST:PORT|auto", help="On several machines: where process 0 listens."),
]
Processes = Annotated[int | None, Option(metavar="N", help="How many there are.")]
Process = Annotated[int | None, Option(metavar="I", help="Which this is, from 0.")]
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
    factor_option("--light-strength", "Even the light this far, from 0 to 1. Default: 1."),
]
LightRadius = Annotated[
    float | None,
    factor_option(
        "--light-radius",
        "Even the light over this share of the shorter side. Default: as the photo needs.",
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


def take_flags(command: Callable[..., None], other: Callable[..., None]) -> None:
    """Have a command's `**flags` stand for all the arguments and flags of another that it lacks."""
    own, theirs = (inspect.signature(each).parameters for each in (command, other))
    named = {name: each for name, each in own.items() if each.kind != each.VAR_KEYWORD}
    merged = (
        each.replace(kind=each.KEYWORD_ONLY) for each in (named | dict(theirs) | named).values()
    )
    command.__dict__["__signature__"] = inspect.Signature(list(merged))


def tiling(both: bool, x: bool, y: bool) -> Tile:
    """Combine --tile, --tile-x and --tile-y.

    >>> tiling(False, True, False), tiling(False, True, True)
    ('x', True)
    """
    return True if both or (x and y) else "x" if x else "y" if y else False


def material(
    alpha: str, maps: Sequence[str], map_kinds: list[str] | None, keep_colours: bool = False
) -> MaterialOptions:
    """Gather the flags that say what channels hold. A map may go by its file's name alone.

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


class Command(TyperCommand):
    """A subcommand that explains when `--maps` has taken the picture for one more map."""

    def parse_args(self, ctx: Any, args: list[str]) -> list[str]:  # typer's context is private
        maps = [args[at + 1] for at, word in enumerate(args[:-1]) if word == "--maps"]
        if maps and not self._has_picture(ctx, args):
            raise InputError(
                f"--maps takes every file that follows it, here {', '.join(maps)}, and that leaves "
                f"no picture. Put the picture first: texjax {self.name} PICTURE --maps FILE..."
            )
        return super().parse_args(ctx, args)

    def _has_picture(self, ctx: Any, args: list[str]) -> bool:
        values, _, _ = self.make_parser(ctx).parse_args(list(args))
        (name, *_) = (each.name for each in self.params if each.param_type_name == "argument")
        picture = values.get(str(name))
        return "help" in values or (isinstance(picture, str | tuple) and bool(picture))


def expand_wildcards(words: list[str]) -> list[str]:
    """Expand * and ?, which a Unix shell does, and those of Windows leave to the program.

    Brackets stand for themselves, and the name of a result is left alone.
    """
    expanded: list[str] = []
    for before, word in zip(["", *words], words, strict=False):
        wild = {"*", "?"} & set(word) and before not in ("-o", "--output")
        found = glob.glob(word.replace("[", "[[]")) if wild else []  # noqa: PTH207
        expanded += sorted(found) or [word]
    return expanded


class Preparation(NamedTuple):
    """The flags that cut a photo, straighten it and even its light, before a method sees it."""

    crop: str | None = None
    corners: tuple[str, str, str, str] | None = None
    even_light: bool = False
    strength: float | None = None
    radius: float | None = None

    @property
    def evens_light(self) -> bool:
        return self.even_light or (self.strength, self.radius) != (None, None)

    def check(self) -> None:
        """Refuse what is wrong whatever the photo."""
        if self.crop is not None and self.corners:
            raise InputError("--crop and --corners each choose a part. Leave one out.")
        if self.crop is not None:
            parse_numbers(self.crop, "--crop", "X,Y,W,H")
        for corner in self.corners or ():
            parse_numbers(corner, "--corners", "X,Y")
        if self.evens_light:
            from texjax.retouching.lighting import check_light_options

            check_light_options(self.strength or 0, self.radius)

    def cut(self, photo: Exemplars, material: MaterialOptions) -> Exemplars:
        """Crop or straighten the photo and its maps, if the flags ask for that."""
        if (corners := self._corners_in(photo)) is None:
            return photo

        def straightened(given: Material) -> Material:
            return texjax.rectify(
                given, corners, focal_length=photo.focal_length, **material._asdict()
            )

        if self.crop is None:  # A straightened GeoTIFF is no longer where its tags say.
            photo = photo._replace(metadata=photo.metadata._replace(geo=()))
        return photo.cut(straightened).moved(*-corners[0])

    def cut_guide(self, photo: Exemplars, guide: np.ndarray) -> np.ndarray:
        """Cut a guide map, which is stretched over the whole photo, as the photo is cut."""
        if (corners := self._corners_in(photo)) is None:
            return guide
        from texjax.synthesis.resizing import nearest_at_size

        whole = nearest_at_size(guide, photo.images[0].shape[:2])
        return texjax.rectify(np.asarray(whole), corners, alpha="data", keep_colours=True)

    def lit(self, photo: Exemplars, material: MaterialOptions) -> Exemplars:
        """Even the photo's light, if the flags ask for that."""
        if not self.evens_light:
            return photo
        if material.keep_colours:
            raise InputError("evening the light changes colours. Leave out it or --keep-colours.")
        strength = 1.0 if self.strength is None else self.strength
        return photo.apply(partial(texjax.even_light, strength=strength, radius=self.radius))

    def _corners_in(self, photo: Exemplars) -> np.ndarray | None:
        if self.crop is None and not self.corners:
            return None
        if len(photo.images) > 1:
            raise InputError("--crop and --corners are for one exemplar. Leave out the others.")
        shape, name = photo.images[0].shape, photo.names[0]
        if self.crop is not None:
            return corners_of_crop(self.crop, shape, name)
        given = [parse_numbers(corner, "--corners", "X,Y") for corner in self.corners or ()]
        return check_corners(given, shape, name)

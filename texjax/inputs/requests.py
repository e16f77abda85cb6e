"""Checking a request for a synthesis, a transfer or an edit, and choosing its default size."""

import math
from collections.abc import Mapping, Sequence
from typing import Literal, NamedTuple

from texjax.arrays import MOST_ELEMENTS, SMALLEST_ELEMENT, Pixels, Shape, adopted
from texjax.errors import InputError
from texjax.inputs.guides import GuideOptions
from texjax.inputs.materials import Material, MaterialOptions, check_material, unpack
from texjax.inputs.methods import MEMORY, Patch, Settings
from texjax.inputs.numbers import check_scale, checked_shape, with_proportions
from texjax.inputs.pictures import check_visible
from texjax.inputs.roles import Relief

Tile = bool | Literal["x", "y"]
Grid = tuple[int, int] | Literal["none"] | None

_MOST_EXEMPLARS = 16
_SMALLEST_JOINED = 48  # pixels a side, for a tile to have an inside of its own
_LARGEST_ATLAS = 8192  # the side of a square with the area of several exemplars
_LARGEST_NEURAL = 1536  # and with that of a neural method's
_LARGEST_EDIT = 1024
_LARGEST_AUGMENTED = 1024  # the side of a square exemplar that is flipped or rotated
_LARGEST_GUIDED = 4096  # and of a result that follows maps
_LARGEST_CONTENT = 768  # and of a transfer whose size is not given


class Options(NamedTuple):
    """How a result is to be made, as the caller asked. `synthesize` says what each means."""

    method: Settings = Patch(preset="fast")
    scale: float | None = None
    guides: GuideOptions = GuideOptions()
    tile: Tile = False
    memory: float = MEMORY
    material: MaterialOptions = MaterialOptions()
    grid: Grid = None
    exclude: Pixels | None = None  # (h, w) booleans, of the exemplar's proportions
    joined: bool = False
    relief: Relief | None = None  # if the result is to be a finished material

    @property
    def lays_elements(self) -> bool:
        """Tell whether an exemplar that has joints is to be laid as whole elements."""
        plain = not (self.guides.kinds or self.guides.augmented) and self.across is None
        copies = not self.method.neural and self.method.preset != "paper"
        return plain and copies and self.grid != "none"

    @property
    def across(self) -> int | None:
        return kept_axis(self.tile)

    @property
    def wraps(self) -> tuple[bool, bool]:
        """Tell for each axis whether the result's edges meet."""
        return bool(self.tile) and self.across != 0, bool(self.tile) and self.across != 1


class Request(NamedTuple):
    """Checked options, the result's shape, and those that the exemplars are resized to first.

    A front door or a command makes one, and nothing that takes it checks it again.
    """

    options: Options
    shape: Shape
    exemplar_shapes: list[Shape]
    names: Sequence[str]  # for messages


def kept_axis(tile: object) -> int | None:
    """Return the axis of a strip's array that doesn't tile, or None if it is no strip."""
    if not isinstance(tile, str):
        return None
    if tile not in ("x", "y"):
        raise InputError(f'tile must be True, False, "x" or "y", not {tile!r}.')
    return "xy".index(tile)


def check_request(
    exemplar: object,
    shape: Shape | None,
    options: Options,
    *,
    names: Sequence[str] = (),
) -> Request:
    """Refuse all that can be before the work starts. Messages call the exemplars by `names`."""
    method, guides = options.method, options.guides
    if not (isinstance(options.memory, int | float) and 0 < options.memory < math.inf):
        raise InputError(
            f"the memory must be a number of gigabytes above 0, not {options.memory!r}."
        )
    pictures, maps = listed(exemplar)
    if not 1 <= len(pictures) <= _MOST_EXEMPLARS:
        raise InputError(f"there are {len(pictures)} exemplars. Give 1 to {_MOST_EXEMPLARS}.")
    several = len(pictures) > 1
    names = names or [f"exemplar {i}" if several else "the exemplar" for i in range(len(pictures))]
    if any(isinstance(picture, Material) for picture in pictures):
        raise InputError("a material goes alone. With several exemplars, give a mask or no maps.")
    if several and (options.relief or options.joined):
        raise InputError(
            "joined tiles are made from one exemplar. Leave out the others."
            if options.joined
            else "a material is made from one photo, or two and a mask. Leave out the others."
        )
    check_material(pictures, maps, options.material, names)
    _check_copying(options, pictures, bool(maps or options.relief))
    if several and guides.kinds:
        raise InputError(f"{guides.kinds[0]} can guide only one exemplar. Leave out the others.")

    shapes = _exemplar_shapes(pictures, options, names)
    shape = _default_shape(shapes, options) if shape is None else shape
    shape = checked_shape(shape, method.largest_result[method.preset], _called(method))
    request = Request(options, shape, shapes, names)
    _check_grid(request)
    _check_joined(request)
    _check_guided(request, " and ".join(names))
    return request


def check_transfer(
    exemplar: object,
    content: Pixels,
    shape: Shape | None,
    strength: float,
    options: Options,
    *,
    names: Sequence[str] = (),
) -> Request:
    """Check a transfer, whose result has the content's shape by default."""
    if not (isinstance(strength, int | float) and 0 < strength <= 100):
        raise InputError(f"the strength must be above 0 and at most 100, not {strength!r}.")
    if isinstance(exemplar, Material):
        raise InputError("a transfer paints new pixels, so it can't carry maps. Give the colour.")
    if shape is None:
        height, width, _ = content.shape
        shrink = min(1, _LARGEST_CONTENT / math.sqrt(height * width))
        shape = math.ceil(height * shrink), math.ceil(width * shrink)
    return check_request(exemplar, shape, options, names=names)


def check_edit(
    image: object, shape: Shape | None, options: Options, *, name: str = "the image"
) -> Request:
    """Check an edit, whose result has the scaled image's shape by default."""
    check_visible(image, name)
    # The classifier must see the whole result, so it is never split into blocks.
    options = options._replace(memory=1e6)
    request = check_request(image, (1, 1) if shape is None else shape, options, names=[name])
    if shape is None:
        request = request._replace(shape=request.exemplar_shapes[0])
    if math.prod(request.shape) > _LARGEST_EDIT**2:
        raise InputError(
            f"an edit has at most the area of {_LARGEST_EDIT}x{_LARGEST_EDIT}. "
            "Choose a smaller size."
        )
    return request


def listed(exemplar: object) -> tuple[list[Pixels], Mapping[str, Pixels]]:
    """Return the pictures in an image, a list of them or a material, and any maps."""
    if isinstance(exemplar, list | tuple) and not isinstance(exemplar, Material):
        return list(map(adopted, exemplar)), {}
    colour, maps = unpack(exemplar)
    return [colour], maps


def _called(method: Settings) -> str:
    return f"the {method.name} method's {method.preset} preset"


def _check_copying(options: Options, pictures: list[Pixels], has_maps: bool) -> None:
    """Refuse what only a method with a nearest-neighbour field can do."""
    wanted = {
        "carry maps": has_maps,
        "carry alpha": options.material.carries_alpha(pictures[0]),
        "keep the exemplar's colours": options.material.keep_colours,
        "make a strip": options.across is not None,
    }
    for job in (job for job, asked in wanted.items() if asked):
        if options.method.preset not in options.method.carrying_presets:
            raise InputError(
                f"{_called(options.method)} can't {job}, as it keeps no record of where each "
                "pixel is from. Choose patch or guided, with its default preset."
            )
    if options.across is not None and len(pictures) > 1:
        raise InputError("a strip keeps the order of one exemplar. Leave out the others.")


def _exemplar_shapes(pictures: list[Pixels], options: Options, names: Sequence[str]) -> list[Shape]:
    """Resize all by one factor, so that their elements keep their relative sizes."""
    method, scale = options.method, options.scale
    side = math.sqrt(sum(len(picture) * picture.shape[1] for picture in pictures))
    check_scale(scale)
    if scale is None:
        scale = min(1, method.largest_exemplar / side) if method.largest_exemplar else 1
    most = _LARGEST_ATLAS if len(pictures) > 1 else method.largest_result["fast"]
    most = min(most, _LARGEST_NEURAL) if method.neural else most
    if scale * side > most:
        raise InputError(
            f"a scale of {scale:g} leaves {' and '.join(names)} with more than {most}x{most} "
            "pixels. Use a smaller one."
        )
    shapes = [(round(float(scale) * len(p)), round(float(scale) * p.shape[1])) for p in pictures]
    for picture, (height, width), name in zip(pictures, shapes, names, strict=True):
        if min(height, width) < method.smallest_exemplar:
            scaled = "" if (height, width) == picture.shape[:2] else " once scaled"
            raise InputError(
                f"{name} is {width}x{height}{scaled}, and the {method.name} method needs "
                f"{method.smallest_exemplar} pixels a side. Use a larger picture or a larger scale."
            )
    return shapes


def _default_shape(exemplar_shapes: list[Shape], options: Options) -> Shape:
    side = 512
    if not options.method.neural and options.method.preset != "paper":
        side = min(512 * math.ceil(min(map(min, exemplar_shapes)) / 384), 4096)
    if options.across is not None and not options.guides.kinds:
        height, width = exemplar_shapes[0]
        length = min(512 * math.ceil((height if options.across else width) / 256), 8192)
        return (length, width) if options.across else (height, length)
    return with_proportions(side, options.guides.proportions)


def _check_grid(request: Request) -> None:
    options, (sides, *others) = request.options, request.exemplar_shapes
    if (grid := options.grid) is None or (isinstance(grid, str) and grid == "none"):
        return
    counts = isinstance(grid, tuple) and all(isinstance(n, int) and n > 0 for n in grid)
    if not counts or len(grid) != 2:
        raise InputError(f'a grid is two whole numbers, (rows, columns), or "none", not {grid!r}.')
    if others or not options.lays_elements:
        raise InputError(
            "a grid is for patch, from one exemplar, and with no guides, flips, rotations or "
            "strip. Leave out the grid, or those."
        )
    rows, columns = (min(side // SMALLEST_ELEMENT, MOST_ELEMENTS) for side in sides)
    if grid[0] > rows or grid[1] > columns:
        raise InputError(
            f"a grid of {grid[1]}x{grid[0]} can't fit {request.names[0]}, which has room for "
            f"{columns}x{rows}. Give fewer columns or rows, or leave the grid out."
        )


def _check_joined(request: Request) -> None:
    options, method = request.options, request.options.method
    if options.joined and options.wraps != (True, True):
        raise InputError("joined tiles meet on all four sides. Add --tile, or tile=True.")
    if options.joined and (method.neural or method.preset == "paper"):
        raise InputError(f"{_called(method)} can't join tiles. Choose patch, with best or fast.")
    if options.joined and min(request.shape) < _SMALLEST_JOINED:
        raise InputError(
            f"joined tiles need {_SMALLEST_JOINED} pixels a side. Choose a larger size."
        )


def _check_guided(request: Request, name: str) -> None:
    method, guides = request.options.method, request.options.guides
    if (guides.kinds or guides.augmented) and method.preset not in method.guided_presets:
        raise InputError(
            f"{_called(method)} takes no {' or '.join(guides.kinds) or 'flips or rotations'}. "
            "Choose the guided method, or patch with best or fast."
        )
    if guides.augmented and sum(map(math.prod, request.exemplar_shapes)) > _LARGEST_AUGMENTED**2:
        raise InputError(
            f"{name} is too large to flip or rotate: the most is the area of "
            f"{_LARGEST_AUGMENTED}x{_LARGEST_AUGMENTED}. Give a smaller scale."
        )
    led = "a result that follows a map" if guides.kinds else "a strip"
    large = math.prod(request.shape) > _LARGEST_GUIDED**2
    if large and (guides.kinds or request.options.across is not None):
        raise InputError(
            f"{led} has at most the area of {_LARGEST_GUIDED}x{_LARGEST_GUIDED}. "
            "Choose a smaller size."
        )

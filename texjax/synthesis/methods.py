"""The table of methods, and the checks on a request. No JAX here, so refusals come at once."""

import math
import operator
from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from texjax.errors import InputError, check_choice
from texjax.synthesis.guides.request import Guides
from texjax.synthesis.materials import Material, check_maps, unpack
from texjax.synthesis.pictures import check_visible

PRESETS = ("fast", "paper")
LONGEST_SIDE = 32768
MEMORY = 4.0  # gigabytes, past which a neural method works in blocks
_MOST_EXEMPLARS = 16
_LARGEST_SHEET = 8192  # the side of a square with the area of several exemplars
_LARGEST_NEURAL = 1536  # and with that of a neural method's
_LARGEST_EDIT = 1024
_LARGEST_TURNED = 1024  # the side of a square exemplar that is flipped or rotated
_LARGEST_GUIDED = 4096  # and of a result that follows maps
_LARGEST_CONTENT = 768  # and of a transfer whose size is not given


class Method(NamedTuple):
    """A method's entry points, as "module:function" for each preset, and what it can take."""

    presets: dict[str, str]
    smallest_exemplar: int  # pixels a side
    largest_result: dict[str, int]  # the side of the largest square, for each preset
    bytes_per_pixel: dict[str, int]  # of working memory, for each result in a batch
    neural: bool = False
    largest_exemplar: int | None = None  # one with more area than this square is shrunk
    guided_presets: tuple[str, ...] = ()  # those that take guides
    carrying_presets: tuple[str, ...] = ()  # and those that carry a material's maps


METHODS = {
    "patch": Method(
        presets={"fast": "patch.fast:synthesize", "paper": "patch.paper:synthesize"},
        smallest_exemplar=16,
        largest_result={"fast": 16384, "paper": 2048},
        bytes_per_pixel={"fast": 120, "paper": 1500},
        guided_presets=("fast",),
        carrying_presets=("fast",),
    ),
    "gram": Method(
        presets={"fast": "gram:fast", "paper": "gram:paper"},
        smallest_exemplar=32,
        largest_result={"fast": 4096, "paper": 4096},
        bytes_per_pixel={"fast": 4000, "paper": 4500},
        neural=True,
        largest_exemplar=512,
    ),
    "deepcorr": Method(
        presets={"fast": "deepcorr:fast", "paper": "deepcorr:paper"},
        smallest_exemplar=32,
        largest_result={"fast": 4096, "paper": 4096},
        bytes_per_pixel={"fast": 6000, "paper": 7000},
        neural=True,
        largest_exemplar=512,
    ),
    "guided": Method(
        presets={"fast": "guided:fast", "paper": "guided:paper"},
        smallest_exemplar=32,
        largest_result={"fast": 4096, "paper": 4096},
        bytes_per_pixel={"fast": 5000, "paper": 7000},
        neural=True,
        largest_exemplar=384,
        guided_presets=PRESETS,
        carrying_presets=("fast",),
    ),
}


class Request(NamedTuple):
    """A checked request. `exemplar_shapes` are what the exemplars are resized to first."""

    method: Method
    shape: tuple[int, int]
    exemplar_shapes: list[tuple[int, int]]

    @property
    def exemplar_area(self) -> int:
        return sum(map(math.prod, self.exemplar_shapes))


def check_request(
    exemplar: Any,
    shape: Any,
    *,
    method: str,
    preset: str,
    scale: float | None,
    steps: int | None,
    backbone: object,
    guides: Guides = Guides(),  # noqa: B008
    memory: Any = MEMORY,
    names: Sequence[str] = (),
) -> Request:
    """Refuse all that can be before the work starts. Messages call the exemplars by `names`."""
    check_choice("method", method, METHODS)
    check_choice("preset", preset, PRESETS)
    check_neural_options(method, steps, backbone)
    if not (isinstance(memory, int | float) and 0 < memory < math.inf):
        raise InputError(f"the memory must be a number of gigabytes above 0, not {memory!r}.")
    entry, (pictures, maps) = METHODS[method], listed(exemplar)
    if not 1 <= len(pictures) <= _MOST_EXEMPLARS:
        raise InputError(f"there are {len(pictures)} exemplars. Give 1 to {_MOST_EXEMPLARS}.")
    several = len(pictures) > 1
    names = names or [f"exemplar {i}" if several else "the exemplar" for i in range(len(pictures))]
    for picture, name in zip(pictures, names, strict=True):
        if isinstance(picture, Material):
            raise InputError("a material goes alone. With several exemplars, leave out the maps.")
        check_visible(picture, name)
    check_maps(maps, pictures[0], names[0])
    if maps and preset not in entry.carrying_presets:
        raise InputError(
            f"the {method} method's {preset} preset can't carry maps, as it keeps no record of "
            "where each pixel is from. Choose patch or guided, with the fast preset."
        )
    if several and guides.maps:
        raise InputError(f"{guides.maps[0]} can guide only one exemplar. Leave out the others.")

    name = " and ".join(names)
    factor = _factor(pictures, scale, entry, name)
    shapes = [(round(factor * len(p)), round(factor * p.shape[1])) for p in pictures]
    for picture, (height, width), its_name in zip(pictures, shapes, names, strict=True):
        if min(height, width) < entry.smallest_exemplar:
            scaled = "" if (height, width) == picture.shape[:2] else " once scaled"
            raise InputError(
                f"{its_name} is {width}x{height}{scaled}, and the {method} method needs "
                f"{entry.smallest_exemplar} pixels a side. Use a larger picture or a larger scale."
            )
    maker = f"the {method} method's {preset} preset"
    request = Request(entry, checked_shape(shape, entry.largest_result[preset], maker), shapes)
    _check_guided(request, guides, method, preset, name)
    return request


def listed(exemplar: Any) -> tuple[list[Any], Any]:
    """The pictures in an image, a list of them or a material, and the maps."""
    several = isinstance(exemplar, list | tuple) and not isinstance(exemplar, Material)
    colour, maps = unpack(exemplar)
    return list(exemplar) if several else [colour], maps


def check_neural_options(method: str, steps: Any, backbone: object) -> None:
    if not METHODS[method].neural and (steps is not None or backbone is not None):
        raise InputError(
            f"the {method} method takes no steps, backbone or weights. "
            "Leave them out, or choose gram, deepcorr or guided."
        )
    if steps is not None and not (isinstance(steps, int | np.integer) and steps >= 1):
        raise InputError(f"steps must be a whole number, 1 or more, not {steps!r}.")


def _check_guided(request: Request, guides: Guides, method: str, preset: str, name: str) -> None:
    if (guides.maps or guides.turned) and preset not in request.method.guided_presets:
        raise InputError(
            f"the {method} method's {preset} preset takes no "
            f"{' or '.join(guides.maps) or 'flips or rotations'}. "
            "Choose the guided method, or patch with the fast preset."
        )
    if guides.turned and request.exemplar_area > _LARGEST_TURNED**2:
        raise InputError(
            f"{name} is too large to flip or rotate: the most is the area of "
            f"{_LARGEST_TURNED}x{_LARGEST_TURNED}. Give a smaller scale."
        )
    if guides.maps and math.prod(request.shape) > _LARGEST_GUIDED**2:
        raise InputError(
            f"a result that follows a map has at most the area of {_LARGEST_GUIDED}x"
            f"{_LARGEST_GUIDED}. Choose a smaller size."
        )


def _factor(pictures: list[Any], scale: Any, method: Method, name: str) -> float:
    """What all the exemplars are resized by, so that their elements keep their relative sizes."""
    side = math.sqrt(sum(len(picture) * picture.shape[1] for picture in pictures))
    if scale is None:
        scale = min(1, method.largest_exemplar / side) if method.largest_exemplar else 1
    elif not (isinstance(scale, int | float | np.number) and 0 < scale < math.inf):
        raise InputError(f"the scale must be a number above 0, not {scale}.")
    most = _LARGEST_SHEET if len(pictures) > 1 else method.largest_result["fast"]
    most = min(most, _LARGEST_NEURAL) if method.neural else most
    if scale * side > most:
        raise InputError(
            f"a scale of {scale:g} leaves {name} with more than {most}x{most} pixels. "
            "Use a smaller one."
        )
    return float(scale)


def checked_shape(shape: Any, side: int, maker: str) -> tuple[int, int]:
    """(height, width), with at most the area of a square of `side`."""
    try:
        height, width = map(operator.index, shape)
    except (TypeError, ValueError):
        raise InputError(
            f"shape must be two whole numbers, (height, width), not {shape!r}."
            + (" Under jit, make it static." if "Tracer" in repr(shape) else "")
        ) from None
    if min(height, width) < 1:
        raise InputError(f"a size of {width}x{height} is empty. Each side must be 1 or more.")
    if max(height, 64) * max(width, 64) > side**2 or max(height, width) > LONGEST_SIDE:
        raise InputError(
            f"a size of {width}x{height} is more than {maker} makes: "
            f"the area of {side}x{side}, and {LONGEST_SIDE} a side. Choose a smaller size."
        )
    return height, width


def check_transfer(
    exemplar: Any,
    content: np.ndarray,
    shape: Any,
    strength: Any,
    *,
    preset: str,
    scale: float | None,
    steps: int | None,
    guides: Guides,
    names: Sequence[str] = (),
) -> Request:
    if not (isinstance(strength, int | float) and 0 < strength <= 100):
        raise InputError(f"the strength must be above 0 and at most 100, not {strength!r}.")
    if isinstance(exemplar, Material):
        raise InputError("a transfer paints new pixels, so it can't carry maps. Give the colour.")
    if shape is None:
        height, width, _ = content.shape
        shrink = min(1, _LARGEST_CONTENT / math.sqrt(height * width))
        shape = math.ceil(height * shrink), math.ceil(width * shrink)
    options: dict[str, Any] = {"preset": preset, "scale": scale, "steps": steps, "guides": guides}
    return check_request(exemplar, shape, method="guided", backbone=None, names=names, **options)


def check_edit(
    image: Any,
    shape: Any,
    *,
    preset: str,
    scale: float | None,
    steps: int | None,
    guides: Guides,
    name: str = "the image",
) -> Request:
    options: dict[str, Any] = {"preset": preset, "scale": scale, "steps": steps, "guides": guides}
    check = partial(check_request, image, method="guided", backbone=None, names=[name], **options)
    check_visible(image, name)
    request = check(shape=check(shape=(1, 1)).exemplar_shapes[0] if shape is None else shape)
    if math.prod(request.shape) > _LARGEST_EDIT**2:
        raise InputError(
            f"an edit has at most the area of {_LARGEST_EDIT}x{_LARGEST_EDIT}. "
            "Choose a smaller size."
        )
    return request

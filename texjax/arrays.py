"""Names for shapes and pixels that every layer uses. Importing this does not import JAX."""

from typing import TYPE_CHECKING, Any, TypeAlias, TypeVar, cast

import numpy as np

if TYPE_CHECKING:
    from jax import Array
else:
    Array = object

Shape = tuple[int, int]  # (height, width)
Pixels: TypeAlias = np.ndarray | Array
Tree = Any  # a pytree, or JSON
STATIC = {"static": True}  # the metadata of a dataclass's field that is not a pytree's leaf

_Pixels = TypeVar("_Pixels", bound=Pixels)
_Given = TypeVar("_Given")

MOST_ELEMENTS = 40  # tiles or bricks across an exemplar. Quilting's blocks span smaller ones.
SMALLEST_ELEMENT = 8  # pixels a side


def scaled(shape: tuple[int, ...], factor: float | int) -> Shape:
    """Multiply a height and a width by `factor`, keeping each at one pixel or more."""
    return max(round(shape[0] * factor), 1), max(round(shape[1] * factor), 1)


def round_up(size: int, step: int) -> int:
    return -(-size // step) * step


def has_alpha(image: Pixels) -> bool:
    return image.shape[-1] in (2, 4)


def opaque(image: _Pixels) -> _Pixels:
    """Mark the pixels that are at least half opaque."""
    shown = image[..., -1] >= 0.5 if has_alpha(image) else np.ones(image.shape[:-1], bool)
    return cast(_Pixels, shown)


def colour_of(image: _Pixels) -> _Pixels:
    """Return the grey or RGB channels, without alpha."""
    return cast(_Pixels, image[..., : 1 if image.shape[-1] < 3 else 3])


def adopted(given: _Given) -> _Given:
    """Turn a PyTorch tensor into a NumPy array, and return anything else as it is."""
    if not hasattr(tensor := cast(Any, given), "detach"):
        return given
    return cast(
        _Given, (tensor.float() if tensor.is_floating_point() else tensor).numpy(force=True)
    )

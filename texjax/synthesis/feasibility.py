"""Refusing, before anything is compiled, what would fail only once the work was under way."""

import math

import jax
import numpy as np
from scipy import ndimage

from texjax.arrays import has_alpha, opaque
from texjax.errors import InputError
from texjax.inputs.memory import check_memory
from texjax.inputs.pictures import AS_DATA
from texjax.inputs.requests import Request, listed
from texjax.inputs.tracing import values_of
from texjax.ops.loops import in_one_program
from texjax.patch.plan import make_plan

# Bytes for each value of a picture, in the copies that exist at once. The true peak is higher, so
# no work is refused that would have fitted.
_EXEMPLAR_BYTES, _RESULT_BYTES, _HELD_BYTES = 12, 8, 4


def check_feasible(given: object, request: Request) -> None:
    """Refuse a patch synthesis that has too little memory, or too little that is opaque."""
    (pictures, maps), method = listed(given), request.options.method
    if method.neural or method.preset == "paper":
        return
    if len(pictures) == 1 and has_alpha(pictures[0]) and request.options.material.alpha != "data":
        _check_room(values_of(pictures[0]), request)
    if jax.default_backend() == "cpu" and not in_one_program():
        source, result = sum(map(math.prod, request.exemplar_shapes)), math.prod(request.shape)
        needed = pictures[0].shape[-1] * (_EXEMPLAR_BYTES * source + _RESULT_BYTES * result)
        needed += sum(each.shape[-1] for each in maps.values()) * _HELD_BYTES * (source + result)
        (rows, columns), (height, width) = request.exemplar_shapes[0], request.shape
        work = f"making {width}x{height} from {request.names[0]} at {columns}x{rows}"
        check_memory(needed, work, "Choose a smaller size or scale.")


def _check_room(picture: np.ndarray | None, request: Request) -> None:
    """Refuse an exemplar in which no block fits, give or take the few pixels of resizing."""
    if picture is None:
        return
    (shape,), tile = request.exemplar_shapes, bool(request.options.tile)
    block = min(request.shape) * 2 // 3 if tile else None
    room = make_plan(shape, shape, request.shape, alpha=True, tile=tile, block=block).room
    step = 1 + max(picture.shape) // 2048
    side = max(int(0.85 * room * len(picture) / shape[0] / step), 1)
    if not ndimage.minimum_filter(opaque(picture[::step, ::step]), side, mode="constant").any():
        raise InputError(
            f"{request.names[0]} is too transparent: patch synthesis needs an opaque square of "
            f"about {room} pixels. {AS_DATA}"
        )

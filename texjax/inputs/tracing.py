"""The one place that knows whether a call, or an array, is being traced."""

import numpy as np

from texjax.errors import InputError


def values_of(picture: object) -> np.ndarray | None:
    """None if it is traced, and has no values yet."""
    try:
        return np.asarray(picture)
    except TypeError:
        return None


def concrete(array: object, name: str) -> np.ndarray:
    if (values := values_of(array)) is None:
        raise InputError(
            f"{name} is traced. This works on its values, so call it outside jit and vmap."
        )
    return values

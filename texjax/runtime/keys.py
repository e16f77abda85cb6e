"""Checks on a PRNG key."""

from typing import cast

import jax
import numpy as np
from jaxtyping import Array

from texjax.errors import InputError
from texjax.inputs.pictures import concrete


def checked_key(key: object) -> Array:
    """A typed key, from one or from the raw pair that `PRNGKey` gives."""
    shape, dtype = getattr(key, "shape", None), getattr(key, "dtype", np.float32)
    if shape == () and jax.dtypes.issubdtype(dtype, jax.dtypes.prng_key):
        return cast(Array, key)
    if shape == (2,) and dtype == np.uint32:
        return jax.random.wrap_key_data(cast(Array, key))
    raise InputError("key must be one PRNG key, such as jax.random.key(0). Use jax.vmap for many.")


def concrete_key(key: object) -> Array:
    """For work that looks at what it has drawn, and so can't be traced."""
    concrete(jax.random.key_data(typed := checked_key(key)), "the key")
    return typed

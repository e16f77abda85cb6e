"""Making settings and functions into pytrees, so that they are arguments of a compiled step."""

from typing import TypeVar

import jax
from jax.tree_util import Partial

T = TypeVar("T")

STATIC = {"static": True}  # the metadata of a dataclass's field that is not a leaf


def as_pytree(function: T) -> T | Partial:
    """A plain function as a `Partial`. Anything else comes back as it is."""
    leaves = jax.tree.leaves(function)
    plain = callable(function) and leaves and leaves[0] is function
    return Partial(function) if plain else function

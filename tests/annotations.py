"""Checking types and shapes at run time, wherever a function trusts its caller."""

from beartype import beartype

import texjax


def checked(function):
    """A public function says what is wrong with its input itself, and is left to."""
    public = function.__qualname__.partition(".")[0] in (*texjax.__all__, "Optimiser")
    rebuilt = function.__name__ == "__init__"  # JAX rebuilds pytrees with leaves of any type
    return function if public or rebuilt else beartype(function)

"""A bound on the compiled programs of a process that works at many sizes.

A stage keeps only its recent programs. Resizing, tiling and maps also compile outside the stages,
and JAX can only drop those programs together with all others.
"""

from collections.abc import Hashable

import jax

MOST_SIZES = 64

_sizes: set[Hashable] = set()


def count_size(size: Hashable) -> None:
    """Call it before work that compiles for this size."""
    if size not in _sizes and len(_sizes) >= MOST_SIZES:
        _sizes.clear()
        jax.clear_caches()
    _sizes.add(size)

"""One message for a device that has run out of memory. It imports no JAX."""

from collections.abc import Iterator
from contextlib import contextmanager

from texjax.errors import InputError


@contextmanager
def explaining_memory(remedy: str) -> Iterator[None]:
    """Work is queued, so the block must also be where its results are waited for."""
    try:
        yield
    except (RuntimeError, ValueError) as error:  # JAX raises either
        if isinstance(error, InputError) or "RESOURCE_EXHAUSTED" not in str(error):
            raise
        raise InputError(f"the device ran out of memory. {remedy}") from error

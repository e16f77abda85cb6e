"""One message for work that has run out of memory. It imports no JAX."""

import re
from collections.abc import Iterator
from contextlib import contextmanager

from texjax.errors import InputError

_EXHAUSTED = re.compile("RESOURCE_EXHAUSTED|out of memory|bad_alloc|cannot allocate memory", re.I)


@contextmanager
def explaining_memory(remedy: str) -> Iterator[None]:
    """Work is queued, so the block must also be where its results are waited for."""
    try:
        yield
    except MemoryError as error:
        raise InputError(f"the machine ran out of memory. {remedy}") from error
    except (RuntimeError, ValueError, OSError) as error:  # JAX raises either of the first two
        if isinstance(error, InputError) or not _EXHAUSTED.search(str(error)):
            raise
        raise InputError(f"the device ran out of memory. {remedy}") from error

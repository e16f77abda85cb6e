"""Checking that there is memory for work before it starts, and explaining it if it runs out."""

import math
import re
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from texjax.errors import InputError
from texjax.inputs.tracing import is_traced

_ALWAYS_FREE = 300_000_000  # bytes; less than this is not worth asking about
_COMPILING = 300_000_000  # bytes, which a first call takes and a later one may not
_CONTROL_GROUPS = Path("/sys/fs/cgroup")
_EXHAUSTED = re.compile("RESOURCE_EXHAUSTED|out of memory|bad_alloc|cannot allocate memory", re.I)


def check_memory(needed: float, work: str, remedy: str) -> None:
    """Refuse work that needs more bytes than are free, before the system kills it for them."""
    if needed > _ALWAYS_FREE and needed > (free := free_memory()):
        import psutil

        held = psutil.Process().memory_info().rss
        raise InputError(
            f"{work} needs about {(held + needed) / 1e9:.1f} GB of memory, and "
            f"{max(free, 0) / 1e9:.1f} GB is free beside the {held / 1e9:.1f} GB in use. {remedy}"
        )


def check_programs(on_host: float, on_device: float, work: str, remedy: str) -> None:
    """Do as `check_memory` does, for work in JAX. A CPU's arrays are in the host's memory too."""
    import jax

    if not is_traced():
        on_host += on_device * (jax.default_backend() == "cpu")
        check_memory(on_host + _COMPILING * (on_host > _COMPILING / 3), work, remedy)


def free_memory() -> float:
    """Return the fewest bytes that the machine, this process's limits or its container leave."""
    import psutil

    free = [psutil.virtual_memory().available + psutil.swap_memory().free]
    if sys.platform == "darwin":  # which makes swap as it is needed
        free[0] += psutil.virtual_memory().total
    if sys.platform == "linux":
        import resource

        used = psutil.Process().memory_info()
        for kind, taken in (resource.RLIMIT_AS, used.vms), (resource.RLIMIT_DATA, used.data):
            if (limit := resource.getrlimit(kind)[0]) != resource.RLIM_INFINITY:
                free.append(limit - taken)
        free.append(_group_limit() - used.rss)
    return min(free)


def _group_limit() -> float:
    """Return the lowest limit of this process's control groups, of version 2 or 1."""
    limits = [math.inf]
    with suppress(OSError):
        for line in Path("/proc/self/cgroup").read_text().splitlines():
            _, controllers, group = line.split(":", 2)
            if controllers not in ("", "memory"):
                continue
            name = "memory.limit_in_bytes" if controllers else "memory.max"
            for folder in (own := Path(group.lstrip("/")), *own.parents):
                with suppress(OSError, ValueError):
                    limits.append(int((_CONTROL_GROUPS / controllers / folder / name).read_text()))
    return min(limits)


@contextmanager
def explaining_memory(remedy: str) -> Iterator[None]:
    """Turn a lack of memory into a message. Work is queued, so the block must wait for it too."""
    try:
        yield
    except MemoryError as error:
        raise InputError(f"the machine ran out of memory. {remedy}") from error
    except (RuntimeError, ValueError, OSError) as error:  # JAX raises either of the first two
        if isinstance(error, InputError) or not _EXHAUSTED.search(str(error)):
            raise
        raise InputError(f"the device ran out of memory. {remedy}") from error

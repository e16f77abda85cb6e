import jax  # HANDOVER: the whole file goes with its last caller
import numpy as np

from texjax.ops.staging import in_use


def in_one_program() -> bool:  # HANDOVER
    """Whether stages are being traced into a caller's program, as under `jit`, and not run."""
    return in_use() is None and isinstance(jax.device_put(np.int32(0)), jax.core.Tracer)

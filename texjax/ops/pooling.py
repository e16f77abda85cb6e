from texjax.ops.pyramid import (
    POOLINGS,  # noqa: F401  # HANDOVER
    pool,  # noqa: F401  # HANDOVER
)

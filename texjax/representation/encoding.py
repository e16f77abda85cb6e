from texjax.representation.codec import (
    Compressed,  # noqa: F401  # HANDOVER
    compress,  # noqa: F401  # HANDOVER
)

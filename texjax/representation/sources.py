from texjax.representation.structure import (
    as_frames,  # noqa: F401  # HANDOVER
    check_ratio,  # noqa: F401  # HANDOVER
)

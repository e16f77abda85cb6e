from texjax.losses.guided_correspondence import (
    DISTANCES,  # noqa: F401  # HANDOVER
    GuideMaps,  # noqa: F401  # HANDOVER
)

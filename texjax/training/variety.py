from texjax.training.conditions import (
    add_perlin,  # noqa: F401  # HANDOVER
    random_crop,  # noqa: F401  # HANDOVER
    recolour,  # noqa: F401  # HANDOVER
    shuffle_tiles,  # noqa: F401  # HANDOVER
)

from texjax.losses.gram import (
    Grain,  # noqa: F401  # HANDOVER
    grain_loss,  # noqa: F401  # HANDOVER
    grain_spectrum,  # noqa: F401  # HANDOVER
    measure_grain,  # noqa: F401  # HANDOVER
)

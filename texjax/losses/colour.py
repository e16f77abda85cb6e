from texjax.losses.sliced_wasserstein import (
    colour_loss,  # noqa: F401  # HANDOVER
    colour_quantiles,  # noqa: F401  # HANDOVER
)

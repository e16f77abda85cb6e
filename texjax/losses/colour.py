# isort: skip_file
from texjax.losses.sliced_wasserstein import colour_loss  # noqa: F401  # HANDOVER
from texjax.losses.sliced_wasserstein import colour_quantiles  # noqa: F401  # HANDOVER

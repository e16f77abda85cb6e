# isort: skip_file
from texjax.losses.gram import Grain  # noqa: F401  # HANDOVER
from texjax.losses.gram import grain_loss  # noqa: F401  # HANDOVER
from texjax.losses.gram import grain_spectrum  # noqa: F401  # HANDOVER
from texjax.losses.gram import measure_grain  # noqa: F401  # HANDOVER

# isort: skip_file
from texjax.losses.guided_correspondence import DISTANCES  # noqa: F401  # HANDOVER
from texjax.losses.guided_correspondence import GuideMaps  # noqa: F401  # HANDOVER

# isort: skip_file
from texjax.ops.pyramid import POOLINGS  # noqa: F401  # HANDOVER
from texjax.ops.pyramid import pool  # noqa: F401  # HANDOVER

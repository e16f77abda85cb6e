# isort: skip_file
from texjax.representation.structure import as_frames  # noqa: F401  # HANDOVER
from texjax.representation.structure import check_ratio  # noqa: F401  # HANDOVER

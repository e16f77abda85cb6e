# isort: skip_file
from texjax.representation.codec import Compressed  # noqa: F401  # HANDOVER
from texjax.representation.codec import compress  # noqa: F401  # HANDOVER

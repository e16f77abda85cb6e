from texjax.inputs.methods import as_method  # noqa: F401  # HANDOVER
from texjax.synthesis.methods import make_method  # noqa: F401  # HANDOVER

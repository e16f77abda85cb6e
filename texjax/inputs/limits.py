from texjax.inputs.methods import MEMORY  # noqa: F401, I001  # HANDOVER
from texjax.inputs.methods import METHODS as LIMITS  # noqa: F401  # HANDOVER
from texjax.inputs.methods import PRESETS  # noqa: F401  # HANDOVER
from texjax.inputs.methods import Settings as Limits  # noqa: F401  # HANDOVER
from texjax.inputs.methods import check_preset  # noqa: F401  # HANDOVER

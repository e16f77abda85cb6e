from texjax.inputs.numbers import LONGEST_SIDE  # noqa: F401, I001  # HANDOVER
from texjax.inputs.numbers import checked_shape  # noqa: F401  # HANDOVER
from texjax.inputs.numbers import parse_size  # noqa: F401  # HANDOVER
from texjax.inputs.numbers import with_proportions  # noqa: F401  # HANDOVER

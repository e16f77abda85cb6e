from texjax.neural.optimiser import Level  # noqa: F401  # HANDOVER
from texjax.synthesis.optimising import optimise  # noqa: F401  # HANDOVER

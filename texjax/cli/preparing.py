from texjax.cli.options import Preparation  # noqa: F401  # HANDOVER

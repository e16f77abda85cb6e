from texjax.training.model import make_model  # noqa: F401  # HANDOVER

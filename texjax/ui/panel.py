from texjax.ui.tasks import Panel  # noqa: F401  # HANDOVER

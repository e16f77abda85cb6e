from texjax.ui.results import ServedFiles  # noqa: F401  # HANDOVER

from texjax.ui.components import error_lines, lines  # noqa: F401  # HANDOVER

from texjax.ui.components import Corners, corner_pad, straightened  # noqa: F401  # HANDOVER

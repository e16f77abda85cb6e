from texjax.ui.components import Strokes, brush_pad, drawn  # noqa: F401  # HANDOVER

from texjax.ui.components import parse_scale, parse_seed, scale_box, seed_box  # noqa: F401  # HANDOVER

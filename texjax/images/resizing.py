from texjax.synthesis.resizing import at_size, at_sizes, nearest_at_size  # noqa: F401  # HANDOVER

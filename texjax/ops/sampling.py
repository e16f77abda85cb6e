from texjax.ops.grids import mirrored, sample  # noqa: F401  # HANDOVER

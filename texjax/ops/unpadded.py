from texjax.ops.filters import correlate, correlate_enlarged, correlate_strided, trim  # noqa: F401  # HANDOVER

from texjax.synthesis.optimising import edit, transfer  # noqa: F401  # HANDOVER

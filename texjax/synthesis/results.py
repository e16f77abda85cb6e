from texjax.synthesis.folders import make_files  # noqa: F401  # HANDOVER

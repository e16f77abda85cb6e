from texjax.synthesis.exemplars import check_feasible  # noqa: F401  # HANDOVER

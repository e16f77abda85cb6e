from texjax.representation.summary import summarise  # noqa: F401  # HANDOVER

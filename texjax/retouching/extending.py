from texjax.retouching.borders import extend  # noqa: F401  # HANDOVER

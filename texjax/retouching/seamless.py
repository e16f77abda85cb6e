from texjax.retouching.borders import seamless  # noqa: F401  # HANDOVER

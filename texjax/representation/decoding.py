from texjax.representation.codec import decompress  # noqa: F401  # HANDOVER

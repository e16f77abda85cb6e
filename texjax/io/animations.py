from texjax.io.clips import check_animation, write_animation  # noqa: F401  # HANDOVER

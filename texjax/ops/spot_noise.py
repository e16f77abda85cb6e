from texjax.ops.fourier import spot_noise  # noqa: F401  # HANDOVER

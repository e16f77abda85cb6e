from texjax.ops.fourier import autocorrelation  # noqa: F401  # HANDOVER

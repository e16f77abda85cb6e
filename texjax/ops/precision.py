from jax.numpy import float32 as at_least_float32  # noqa: F401  # HANDOVER

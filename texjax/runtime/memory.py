from texjax.inputs.memory import explaining_memory  # noqa: F401  # HANDOVER

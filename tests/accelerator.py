"""Running on the CPU what an accelerator would."""

from contextlib import contextmanager
from unittest import mock

import jax

ACCELERATORS = "cuda", "tpu"
_REAL = jax.lax.platform_dependent


@contextmanager
def accelerator_paths(platform):
    """Inside, every choice by platform goes that platform's way. With None, all ways are traced."""

    def choose(*arguments, default, **others):
        return others.get(platform, default)(*arguments)

    jax.clear_caches()
    try:
        with mock.patch.object(jax.lax, "platform_dependent", choose if platform else _REAL):
            yield
    finally:
        jax.clear_caches()


@contextmanager
def low_precision():
    """Inside, a product rounds its operands to bfloat16 unless it asks not to, as on a TPU."""

    def rounding(primitive):
        def bind(*operands, precision, exact=primitive.bind, **options):
            if precision is None or set(precision) == {jax.lax.Precision.DEFAULT}:
                operands = [
                    jax.lax.reduce_precision(x, 8, 7) if x.dtype == "float32" else x
                    for x in operands
                ]
            return exact(*operands, precision=precision, **options)

        return mock.patch.object(primitive, "bind", bind)

    with (
        accelerator_paths("tpu"),
        rounding(jax.lax.dot_general_p),
        rounding(jax.lax.conv_general_dilated_p),
    ):
        yield

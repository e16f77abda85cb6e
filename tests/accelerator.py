"""Running on the CPU what an accelerator would."""

from contextlib import contextmanager
from unittest import mock

import jax


@contextmanager
def accelerator_paths():
    """Inside, every choice by platform goes the accelerator's way."""

    def choose(*arguments, default, **_):
        return default(*arguments)

    jax.clear_caches()
    try:
        with mock.patch.object(jax.lax, "platform_dependent", choose):
            yield
    finally:
        jax.clear_caches()

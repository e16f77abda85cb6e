"""Importing this fixture has a module's tests compile without LLVM's optimising passes.

On tiny arrays they take nearly half of a test's time. XLA's own fusions still run.
"""

import jax
import pytest


@pytest.fixture(autouse=True)
def unoptimised():
    before = jax.config.read("jax_disable_most_optimizations")
    jax.config.update("jax_disable_most_optimizations", True)
    yield
    jax.config.update("jax_disable_most_optimizations", before)

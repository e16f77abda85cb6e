"""For the tests that run whole commands and examples, which spend most of their time compiling."""

import jax
import pytest


@pytest.fixture(scope="module", autouse=True)
def quick_compiling():
    """Import this to have a module's tests, and the processes that they start, skip optimisation.

    Programs then compile in a third of the time and run five times as slowly, so keep sizes small.
    """
    jax.config.update("jax_disable_most_optimizations", True)
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("JAX_DISABLE_MOST_OPTIMIZATIONS", "1")
        yield
    jax.config.update("jax_disable_most_optimizations", False)


@pytest.fixture
def optimised():
    """Optimise after all, for a test that takes many steps of one program."""
    jax.config.update("jax_disable_most_optimizations", False)
    yield
    jax.config.update("jax_disable_most_optimizations", True)

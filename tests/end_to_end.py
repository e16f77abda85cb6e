"""For the tests that run whole commands and examples, which spend most of their time compiling."""

from contextvars import Context

import jax
import jax.numpy as jnp
import jaxtyping
import numpy as np
import pytest


@pytest.fixture(scope="module", autouse=True)
def quick_compiling():
    """Import this to have a module's tests, and the processes that they start, skip optimisation.

    Programs then compile in a third of the time and run five times as slowly, so keep sizes small.
    Tracing is quicker too, as other tests see to types.
    """
    jax.clear_caches()
    jax.config.update("jax_disable_most_optimizations", True)
    jaxtyping.config.update("jaxtyping_disable", True)
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("JAX_DISABLE_MOST_OPTIMIZATIONS", "1")
        yield
    jaxtyping.config.update("jaxtyping_disable", False)
    jax.config.update("jax_disable_most_optimizations", False)
    jax.clear_caches()


def traced(function):
    """Trace a heavy call in place of compiling it, and answer with noise of its result's shapes."""
    random = np.random.default_rng(0)

    def noise(like):
        """It is grey, as a figure's JPEG would lose coloured noise."""
        grey = random.random((*like.shape[:-1], 1)[: like.ndim])
        white = 255 if like.dtype == np.uint8 else 1
        return jnp.asarray(np.broadcast_to(white * grey, like.shape), like.dtype)

    def call(*arguments, **options):
        # In an empty context, a command's store doesn't compile what is traced.
        shapes = Context().run(jax.eval_shape, lambda: function(*arguments, **options))
        return jax.tree.map(noise, shapes)

    return call


@pytest.fixture(scope="module", autouse=True)
def without_flow():
    """Import this to leave out patch flow, which takes half of `best`'s compiling."""
    with pytest.MonkeyPatch.context() as patch:
        for module in "patch.fast", "retouching.gaps":
            patch.setattr(f"texjax.{module}.improve", lambda *arguments: arguments[4])
        yield


@pytest.fixture
def optimised():
    """Optimise after all, for a test that takes many steps of one program."""
    jax.config.update("jax_disable_most_optimizations", False)
    yield
    jax.config.update("jax_disable_most_optimizations", True)

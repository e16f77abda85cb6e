"""Each term's value at every step of an optimisation."""

from collections.abc import Iterable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float


class History:
    """Values stay where they are until they are asked for, so no step waits for them."""

    def __init__(self) -> None:
        self.chunks: list[tuple[tuple[str, ...], Float[Array, "steps terms"]]] = []

    def add(self, names: tuple[str, ...], values: Float[Array, "steps terms"]) -> None:
        self.chunks.append((names, values))

    def by_name(self, names: Iterable[str]) -> dict[str, Float[Array, " steps"]]:
        """A term is 0 at a step where it is not in force."""
        traced = any(isinstance(values, jax.core.Tracer) for _, values in self.chunks)
        # NumPy has nothing to compile for thousands of chunks.
        concatenate = jnp.concatenate if traced else np.concatenate
        chunks = [(own, values if traced else np.asarray(values)) for own, values in self.chunks]

        def of(name: str) -> Array:
            parts = (
                values[:, own.index(name)] if name in own else np.zeros(len(values), np.float32)
                for own, values in chunks
            )
            return jnp.asarray(concatenate([np.zeros(0, np.float32), *parts]))

        return {name: of(name) for name in names}

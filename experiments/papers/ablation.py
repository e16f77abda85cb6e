"""Training a generator with some of its losses switched off."""

from collections.abc import Iterator, Mapping, Sequence
from functools import partial
from typing import Any

import jax
import numpy as np

import texjax
from experiments.papers.common import KEY


def train_each(
    model: texjax.Model, state: Any, steps: int, variants: Mapping[str, Sequence[str]]
) -> Iterator[tuple[str, texjax.Generator]]:
    """A generator for each variant, which names the terms that it lacks.

    All start from `state`, see the same examples, and share one compiled step.
    """
    names = {name for removed in variants.values() for name in removed}
    for variant, removed in variants.items():
        weights, trained = {name: np.float32(name not in removed) for name in names}, state
        for _ in range(steps):
            changed, terms = _step(model, steps, weights, trained)
            trained = jax.block_until_ready(changed)._replace(lessons=state.lessons)
        if unknown := names - terms.keys():
            raise texjax.InputError(f"{model.name} has no loss called {min(unknown)}.")
        if not np.isfinite(sum(terms.values())):
            raise texjax.DivergedError(f"a loss of the variant {variant!r} turned NaN.")
        yield variant, texjax.Generator(model, trained.weights)


@partial(jax.jit, static_argnums=(0, 1))
def _step(model: texjax.Model, total: int, weights: dict[str, Any], state: Any) -> tuple[Any, Any]:
    def weighted(terms: dict[str, jax.Array]) -> dict[str, jax.Array]:
        return {name: weights.get(name, 1) * value for name, value in terms.items()}

    base: Any = type(model)

    class Weighted(base):
        steps = total  # so that the rate decays within the run

        def own_terms(self, *arguments: Any) -> dict[str, jax.Array]:
            return weighted(super().own_terms(*arguments))

        def contest(self, *arguments: Any) -> dict[str, jax.Array]:
            return weighted(super().contest(*arguments))

    state, terms = Weighted(**vars(model)).step(jax.random.fold_in(KEY, state.step), state)
    return state._replace(lessons={}), terms  # or every step would copy the backbone

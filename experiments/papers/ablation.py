"""Training a generator with some of its losses switched off."""

import dataclasses
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import partial
from typing import Any

import jax
import numpy as np

import texjax
from experiments.papers.common import KEY
from texjax.training.parts import Parts


def altered(model: texjax.Model, change: Callable[[Parts], Parts]) -> texjax.Model:
    """The model with some of its parts replaced."""

    def assemble(steps: int, **settings: Any) -> Parts:
        return change(model.assemble(steps, **settings))

    return dataclasses.replace(model, assemble=assemble)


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
    def weighted(parts: Parts) -> Parts:
        terms = (t._replace(weight=t.weight * weights.get(t.name, 1)) for t in parts.terms)
        return parts._replace(terms=tuple(terms))

    shortened = dataclasses.replace(model, steps=total)  # so that the rate decays within the run
    state, terms = altered(shortened, weighted).step(jax.random.fold_in(KEY, state.step), state)
    return state._replace(lessons={}), terms  # or every step would copy the backbone

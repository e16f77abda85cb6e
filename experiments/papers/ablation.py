"""Training a generator with some of its losses switched off."""

import dataclasses
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import partial
from typing import Any

import jax
import numpy as np

import texjax
from experiments.papers.common import KEY


def altered(model: texjax.Model, **methods: Callable[..., Any]) -> texjax.Model:
    """Return the model with some of its recipe's methods replaced."""
    kind = type("Altered", (type(model.recipe),), methods)
    return dataclasses.replace(model, recipe=kind(**vars(model.recipe)))


def train_each(
    model: texjax.Model, state: Any, steps: int, variants: Mapping[str, Sequence[str]]
) -> Iterator[tuple[str, texjax.Generator]]:
    """Train a generator for each variant, which names the terms that it lacks.

    All start from `state`, and see the same examples.
    """
    names = [term.name for term in model.terms]
    if unknown := {name for removed in variants.values() for name in removed} - {*names}:
        raise texjax.InputError(f"{model.name} has no loss called {min(unknown)}.")
    for variant, removed in variants.items():
        factors = tuple((name, 0.0) for name in removed)
        # With its own steps, the rate decays within the run.
        ablated, trained = model.replace(steps=steps, loss_weights=factors), state
        for _ in range(steps):
            changed, terms = _step(ablated, trained)
            trained = jax.block_until_ready(changed)._replace(data=state.data)
        if not np.isfinite(sum(terms.values())):
            raise texjax.DivergedError(f"a loss of the variant {variant!r} turned NaN.")
        yield variant, texjax.Generator(model, trained.weights)


@partial(jax.jit, static_argnums=0)
def _step(model: texjax.Model, state: Any) -> tuple[Any, Any]:
    state, terms = model.step(jax.random.fold_in(KEY, state.step), state)
    return state._replace(data={}), terms  # or every step would copy the backbone

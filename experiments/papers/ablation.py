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

    All start from `state`, and see the same examples.
    """
    names = [term.name for term in model.parts.terms]
    if unknown := {name for removed in variants.values() for name in removed} - {*names}:
        raise texjax.InputError(f"{model.name} has no loss called {min(unknown)}.")
    for variant, removed in variants.items():
        changes = model.changes._replace(loss_weights=tuple((name, 0.0) for name in removed))
        # With its own steps, the rate decays within the run.
        ablated, trained = dataclasses.replace(model, steps=steps, changes=changes), state
        for _ in range(steps):
            changed, terms = _step(ablated, trained)
            trained = jax.block_until_ready(changed)._replace(lessons=state.lessons)
        if not np.isfinite(sum(terms.values())):
            raise texjax.DivergedError(f"a loss of the variant {variant!r} turned NaN.")
        yield variant, texjax.Generator(model, trained.weights)


@partial(jax.jit, static_argnums=0)
def _step(model: texjax.Model, state: Any) -> tuple[Any, Any]:
    state, terms = model.step(jax.random.fold_in(KEY, state.step), state)
    return state._replace(lessons={}), terms  # or every step would copy the backbone

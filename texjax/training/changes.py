"""A caller's changes to a preset: its optimiser, factors on its loss terms, and further terms."""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
import optax
from jaxtyping import Array, Float

from texjax.errors import InputError, check_choice, checked_mapping
from texjax.inputs.tracing import values_of
from texjax.training.parts import LossTerm, Parts

ImageLoss = Callable[[Float[Array, "b h w c"]], Float[Array, ""]]


class Changes(NamedTuple):
    """What `make_model` was given, as tuples, since `jit` hashes a model."""

    optimiser: optax.GradientTransformation | None = None
    loss_weights: tuple[tuple[str, float], ...] = ()
    extra_terms: tuple[tuple[str, ImageLoss], ...] = ()


def changed(parts: Parts, changes: Changes) -> Parts:
    """With a weight of 0 on the term that reads a backbone, the parts need none."""
    extra = (_term(name, loss) for name, loss in changes.extra_terms)
    factors = dict(changes.loss_weights)
    terms = [t._replace(weight=t.weight * factors.get(t.name, 1)) for t in (*parts.terms, *extra)]
    if any(term.needs_backbone and term.off for term in terms):
        parts = parts._replace(features=None)
    if changes.optimiser is not None:
        parts = parts._replace(optimiser=changes.optimiser, discriminator_optimiser=None)
    return parts._replace(terms=tuple(terms))


def checked_changes(
    own: Sequence[str], optimiser: object, loss_weights: object, extra_terms: object
) -> Changes:
    """`own` names the preset's terms."""
    if optimiser is not None and not isinstance(optimiser, optax.GradientTransformation):
        raise InputError(
            "optimiser must be an optax transformation, such as optax.adamw(2e-4), "
            f"not {optimiser!r:.60}."
        )
    terms = [
        (n, _loss(n, f, own))
        for n, f in sorted(checked_mapping("extra_terms", extra_terms).items())
    ]
    factors = [
        (n, _factor(n, x)) for n, x in sorted(checked_mapping("loss_weights", loss_weights).items())
    ]
    for name, _ in factors:
        check_choice("term", name, (*own, *dict(terms)))
    return Changes(optimiser, tuple(pair for pair in factors if pair[1] != 1), tuple(terms))


def on_images(name: str, loss: ImageLoss, images: Array) -> Float[Array, ""]:
    """The value of a caller's term, which must be one number."""
    value: object = loss(images)
    if value is None or (shape := getattr(value, "shape", ())) != ():
        found = "None" if value is None else f"shape {shape}"
        raise InputError(f"the term {name} gives {found}. Return one number, such as a mean.")
    return jnp.asarray(value, jnp.float32)


def _term(name: str, loss: ImageLoss) -> LossTerm:
    return LossTerm(name, 1.0, lambda forward: on_images(name, loss, forward.images))


def _loss(name: str, loss: object, own: Sequence[str]) -> ImageLoss:
    if name in (*own, "step"):  # a run's history has its steps under that name
        raise InputError(f"the model uses the name {name!r} already. Give your term another.")
    if not callable(loss):
        raise InputError(
            f"the term {name!r} must be a function from a batch of images to a scalar."
        )
    try:
        hash(loss)
    except TypeError:
        return partial(loss)  # which is hashed by its identity
    return loss


def _factor(name: str, given: object) -> float:
    number = values_of(given)
    if (
        number is None
        or number.shape
        or number.dtype.kind not in "fiu"
        or not math.isfinite(number)
    ):
        raise InputError(
            f"the weight of {name} must be one number, and not a traced one: {given!r:.60}."
        )
    return float(number)

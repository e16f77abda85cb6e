"""Making a method from its name, and checking its settings."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from itertools import pairwise
from typing import TYPE_CHECKING

import jax.numpy as jnp
from jax.typing import DTypeLike
from jaxtyping import Array

from texjax.errors import InputError, check_choice, check_counts, checked_mapping
from texjax.inputs.limits import LIMITS, check_preset
from texjax.inputs.requests import check_neural_options
from texjax.inputs.tracing import values_of
from texjax.neural.settings import DEFAULTS
from texjax.synthesis.methods import Method

if TYPE_CHECKING:
    import optax

    from texjax.neural.objective import Term
    from texjax.neural.optimiser import Optimiser

_NEURAL = "steps", "layers", "scales", "loss_weights", "extra_terms", "optimiser", "dtype"
_GUIDED = "occurrence", "patch_size", "stride", "bandwidth"
_SETTINGS = {"patch": (), "gram": _NEURAL, "deepcorr": _NEURAL, "guided": _NEURAL + _GUIDED}


def make_method(
    name: str,
    *,
    preset: str = "fast",
    steps: int | None = None,
    layers: Sequence[str] | None = None,
    scales: Sequence[float] | None = None,
    loss_weights: Mapping[str, float | Array] | None = None,
    extra_terms: "Mapping[str, Term] | None" = None,
    optimiser: "Optimiser | optax.GradientTransformation | None" = None,
    dtype: DTypeLike | None = None,
    occurrence: float | Array | None = None,
    patch_size: int | None = None,
    stride: int | None = None,
    bandwidth: float | Array | None = None,
    **unknown: object,
) -> Method:
    """A method, with its preset's settings for those that are left out.

    Args:
        name: "patch", which has no settings, "gram", "deepcorr" or "guided".
        steps: At full size. The fast presets take more at smaller scales, and by default have
            a number of their own for each.
        layers: Those of VGG-19 that the Gram or the correspondence loss is on, at every scale.
        scales: Sizes from coarse to fine, as shares of the result's. The last is 1. One that leaves
            too few pixels is passed over.
        loss_weights: Factors on the preset's own weights, by the names that `history` uses.
        extra_terms: Terms of one's own by name, which count at every scale.
        optimiser: `Adam`, `LBFGS` or any optax transformation.
        dtype: Of the backbone's activations: `jnp.bfloat16` or `jnp.float32`. Sums are float32.
        occurrence: The weight of guided's penalty on patches that are matched often: 0.05.
        patch_size: The side of guided's patches, in pixels of a layer: 7 at full size.
        stride: Between those patches: 3 at full size.
        bandwidth: Of guided's contextual similarity: 0.5.

    Raises:
        InputError: for an unknown setting, term or layer. It gives the names that exist.

    >>> make_method("deepcorr", preset="paper", loss_weights={"correlation": 0}).loss_weights
    {'gram': 1.0, 'correlation': 0.0, 'diversity': 1.0, 'smoothness': 1.0}
    """
    check_preset(name, preset)
    values = steps, layers, scales, loss_weights, extra_terms, optimiser, dtype
    given = zip(
        _SETTINGS["guided"], (*values, occurrence, patch_size, stride, bandwidth), strict=True
    )
    for setting in *unknown, *(setting for setting, value in given if value is not None):
        if setting not in _SETTINGS[name]:
            known = ", ".join(("preset", *_SETTINGS[name]))
            raise InputError(f"the {name} method has no setting {setting!r}. It has {known}.")
    if name == "patch":
        return Method(name=name, preset=preset)

    from texjax.neural.optimiser import as_optimiser

    defaults, terms, guided = DEFAULTS[name, preset], _terms(extra_terms), name == "guided"
    counts = {"steps": steps, "patch_size": patch_size, "stride": stride}
    check_counts(**{setting: count for setting, count in counts.items() if count is not None})
    return Method(
        name=name,
        preset=preset,
        steps=defaults.steps if steps is None else int(steps),
        layers=None if layers is None else _layers(layers),
        scales=defaults.scales if scales is None else _scales(scales),
        loss_weights=_weights(defaults.terms, terms, loss_weights),
        extra_terms=terms,
        optimiser=None if optimiser is None else as_optimiser(optimiser),
        dtype=None if dtype is None else _dtype(dtype),
        occurrence=_number("occurrence", occurrence, 0.05, least=0) if guided else None,
        bandwidth=_number("bandwidth", bandwidth, 0.5, least=1e-6) if guided else None,
        patch_size=patch_size,
        stride=stride,
    )


def as_method(method: object, preset: str, steps: int | None) -> Method:
    """From a name or a method, and the arguments that go beside either."""
    if not isinstance(method, Method):
        check_choice("method", method, LIMITS)
        method = make_method(str(method), preset=preset)
    elif preset not in ("fast", method.preset):
        raise InputError(f"the method has the {method.preset} preset. Give make_method the other.")
    check_neural_options(method.name, steps, None)
    return method if steps is None else replace(method, steps=int(steps))


def _number(name: str, value: object, default: float, least: float = -math.inf) -> float | Array:
    """A float, unless it is traced."""
    if value is None:
        return default
    if (number := values_of(value)) is None and getattr(value, "shape", None) == ():
        return jnp.asarray(value, jnp.float32)
    real = number is not None and number.shape == () and number.dtype.kind in "fiu"
    if number is None or not (real and least <= number and abs(number) < math.inf):
        limit = "" if least == -math.inf else " above 0" if least else ", 0 or more"
        raise InputError(f"{name} must be one number{limit}, not {value!r:.60}. vmap gives many.")
    return float(number)


def _layers(layers: object, *others: str) -> tuple[str, ...]:
    from texjax.networks.backbone import Backbone

    names = (layers,) if isinstance(layers, str) else layers
    if not isinstance(names, Sequence) or not names:
        raise InputError(f'layers must be names, such as ("relu2_1",), not {layers!r:.60}.')
    for layer in names:
        check_choice("layer", layer, (*others, *Backbone("vgg19", {}).layers))
    return tuple(dict.fromkeys(names))


def _scales(scales: object) -> tuple[float, ...]:
    sizes = values_of(scales)
    numbers = sizes is not None and sizes.ndim == 1 and sizes.dtype.kind in "fiu"
    rising = [0.0, *map(float, sizes)] if sizes is not None and numbers else [0.0]
    if rising[-1] != 1 or not all(first < second for first, second in pairwise(rising)):
        raise InputError(f"scales must rise to 1, as (0.25, 0.5, 1) does, not {scales!r:.60}.")
    return tuple(rising[1:])


def _terms(terms: object) -> "dict[str, Term]":
    from texjax.neural.objective import PIXELS, Term

    checked = {}
    for name, term in checked_mapping("extra_terms", terms).items():
        if not isinstance(term, Term) or not callable(term.loss):
            raise InputError(f"the term {name!r} must be a texjax.Term(layer, weight, function).")
        _layers([term.layer], PIXELS)
        checked[name] = term.replace(
            name=name, weight=_number(f"{name}'s weight", term.weight, 1.0)
        )
    return checked


def _weights(
    own: Sequence[str], extra: Mapping[str, object], given: object
) -> dict[str, float | Array]:
    """A factor for every term, so that methods with different ones can be stacked."""
    for name in extra.keys() & own:
        raise InputError(f"the method has a term {name!r} already. Give yours another name.")
    factors, names = checked_mapping("loss_weights", given), (*own, *extra)
    for name in factors:
        check_choice("term", name, names)
    return {name: _number(f"the weight of {name}", factors.get(name), 1.0) for name in names}


def _dtype(dtype: object) -> DTypeLike:
    for known in jnp.float32, jnp.bfloat16:
        if dtype in (known, jnp.dtype(known).name):
            return known
    raise InputError(f"dtype must be jnp.float32 or jnp.bfloat16, not {dtype!r:.60}.")

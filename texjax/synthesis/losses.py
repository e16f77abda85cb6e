"""The front door to `TextureLoss`, and the checks on a caller's terms, layers and weights."""

import math
import re
from collections.abc import Collection, Mapping, Sequence
from typing import TYPE_CHECKING

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike

from texjax.errors import InputError, check_choice, checked_mapping
from texjax.inputs.tracing import values_of
from texjax.io.weights import checked_backbone

if TYPE_CHECKING:  # These import Flax and optax, which patch synthesis must not wait for.
    from texjax.networks.backbone import Backbone
    from texjax.neural.texture_loss import Choice, Statistic, TextureLoss


def texture_loss(
    exemplar: ArrayLike | Sequence[ArrayLike],
    terms: Sequence[str] = ("gram",),
    *,
    backbone: "Backbone | None" = None,
    layers: Sequence[str] | None = None,
    loss_weights: Mapping[str, float | Array] | None = None,
    extra_terms: "Mapping[str, Statistic] | None" = None,
    mix: ArrayLike | None = None,
) -> "TextureLoss":
    """Make `loss(key, image)`, which says how unlike the exemplar an image of any size is.

    It runs under `jit`, `vmap` and `grad`, and `optimise` takes what it gives.

    Args:
        exemplar: An image of any number of channels, or a list of them. Past three channels, each
            call looks at a random three.
        terms: From "gram", "correlation", "correspondence" and "sliced_wasserstein", which are on
            the backbone's features, and "cooccurrence" and "tqc", which are on the pixels. Each is
            of order 1 on noise.
        backbone: The default is VGG-19, if a term needs one. It pools by the average, and reflects.
        layers: Those that the terms on features take their mean over. By default each has its own.
        loss_weights: Factors on the terms, by name.
        extra_terms: A `Statistic` of one's own, by name.
        mix: Each exemplar's share of the loss. By default they are equal.

    >>> import jax, texjax
    >>> spread = {"spread": texjax.Statistic("pixels", lambda pixels: pixels.std())}
    >>> loss = texture_loss(jnp.eye(4)[..., None], (), extra_terms=spread)
    >>> loss(jax.random.key(0), jnp.zeros((9, 9, 1))).item()
    1.0
    """
    from texjax.losses.checks import as_image, as_jax, check_channels
    from texjax.neural.texture_loss import make_loss

    given = list(exemplar) if isinstance(exemplar, list | tuple) else [exemplar]
    exemplars = [as_image(each, "an exemplar") for each in given]
    choice = checked_choice(terms, extra_terms)
    shares = jnp.ones(len(given), jnp.float32) / max(len(given), 1) if mix is None else as_jax(mix)
    if not given or shares.shape != (len(given),):
        raise InputError(
            f"there are {len(given)} exemplars, and a mix of shape {shares.shape}. Give one or "
            "more, and a share for each."
        )
    for each in exemplars:
        check_channels(exemplars[0], each)
    factors = checked_weights(choice.names, (), checked_mapping("loss_weights", loss_weights))
    names = None if layers is None else checked_layers("layers", layers)
    network = checked_backbone(backbone) if choice.needs_backbone else None
    return make_loss(network, exemplars, choice.measures(network, names), shares, factors)


def checked_choice(terms: object, extra_terms: object) -> "Choice":
    """Check the names of some terms, and statistics by name, of which there must be some."""
    from texjax.neural.texture_loss import TERMS, Choice, Statistic

    extra = checked_mapping("extra_terms", extra_terms)
    names = _names("terms", terms, '("gram",)') if terms or not extra else ()
    for name in names:
        check_choice("term", name, TERMS)
    statistics = tuple((name, x) for name, x in extra.items() if isinstance(x, Statistic))
    for name in extra.keys() - dict(statistics):
        raise InputError(f"the term {name!r} must be a texjax.Statistic(layer, measure).")
    checked_weights(names, extra, {})
    return Choice(names, statistics)


def checked_layers(setting: str, layers: object) -> tuple[str, ...]:
    """Check layers as far as can be done without the backbone, which may be a caller's own."""
    from texjax.neural.objective import VGG_LAYERS

    for layer in (names := _names(setting, layers, '("relu2_1",)')):
        if not isinstance(layer, str) or re.fullmatch(r"relu\d+_\d+", layer):
            check_choice("layer", layer, VGG_LAYERS)
    return names


def _names(setting: str, given: object, example: str) -> tuple[str, ...]:
    names = (given,) if isinstance(given, str) else given
    if not isinstance(names, Sequence) or not names:
        raise InputError(f"{setting} must be names, such as {example}, not {given!r:.60}.")
    return tuple(dict.fromkeys(names))


def checked_weights(
    own: Collection[str], extra: Collection[str], factors: Mapping[str, object]
) -> dict[str, float | Array]:
    """Give every term a factor, so that methods with different factors can be stacked."""
    for name in set(extra) & set(own):
        raise InputError(f"there is a term {name!r} already. Give yours another name.")
    names = *own, *extra
    for name in factors:
        check_choice("term", name, names)
    return {name: checked_number(f"the weight of {name}", factors.get(name, 1.0)) for name in names}


def checked_number(name: str, value: object, least: float = -math.inf) -> float | Array:
    """Return one finite number as a float, or as it is if it is traced."""
    if (number := values_of(value)) is None and getattr(value, "shape", None) == ():
        return jnp.asarray(value, jnp.float32)
    real = number is not None and number.shape == () and number.dtype.kind in "fiu"
    if number is None or not (real and least <= number and abs(number) < math.inf):
        limit = "" if least == -math.inf else " above 0" if least else ", 0 or more"
        raise InputError(f"{name} must be one number{limit}, not {value!r:.60}. vmap gives many.")
    return float(number)

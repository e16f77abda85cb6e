"""One loss between an image and an exemplar, from named terms and statistics of one's own.

Each term is measured once on the exemplar. An exemplar of more than three channels is measured at
every call instead, on a random three of them (Chambon, Heitz and Belcour, 2021).
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from flax import struct
from jax.tree_util import Partial
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from texjax.arrays import Shape, Tree
from texjax.errors import InputError, check_choice
from texjax.losses.checks import as_image, as_jax, relative_to
from texjax.losses.cooccurrence import cooccurrence_loss, cooccurrence_matrix, fit_palette
from texjax.losses.deep_correlation import correlation_error, deep_correlation_matrix
from texjax.losses.gram import gram_loss, gram_matrix
from texjax.losses.guided_correspondence import guided_correspondence_loss
from texjax.losses.sliced_wasserstein import sliced_wasserstein_loss
from texjax.losses.tqc import tqc_loss
from texjax.networks.backbone import Backbone
from texjax.neural.objective import PIXELS, Measure, Objective, Term, measured, stands_in
from texjax.ops.blocks import count_patches

_COLOURS = 6  # of the co-occurrence term's palette


@dataclass(frozen=True)
class Statistic:
    """A term of one's own: how far a measure of the image's features is from the exemplar's.

    The loss measures the exemplar itself, at each scale, and pools and pads both alike.

    Attributes:
        layer: One of the backbone's, or "pixels" for the picture itself.
        measure: A function from (height, width, channels) to an array, or a pytree of them.
        distance: A function `(key, ours, theirs)` of two measures, to a scalar. The default is
            their squared difference over the square of the exemplar's.
    """

    layer: str
    measure: Callable[[Array], Tree] = jnp.asarray
    distance: Callable[[PRNGKeyArray, Tree, Tree], Array] | None = None

    def __call__(self, exemplar: Array) -> Partial:
        """Return the loss against an exemplar that has these features."""
        return Partial(_compare, _Static(self), self.measure(exemplar))


@jax.tree_util.register_static
@dataclass(frozen=True)
class _Static:
    statistic: Statistic


def _compare(static: _Static, theirs: Tree, *key_and_features: Array) -> Float[Array, ""]:
    (*key, features), statistic = key_and_features, static.statistic
    ours = statistic.measure(features)
    if statistic.distance:
        return statistic.distance(key[0], ours, theirs)
    if (shapes := jax.tree.map(jnp.shape, (ours, theirs)))[0] != shapes[1]:
        raise InputError(
            f"a statistic gives {shapes[0]} for the image, and {shapes[1]} for the exemplar. "
            "Take a mean over places, or give a distance."
        )
    error = optax.tree.sub(ours, theirs)
    return relative_to(optax.tree.vdot(error, error), optax.tree.vdot(theirs, theirs))


def gram(exemplar: Array) -> Partial:
    """Compare Gram matrices, relative to the exemplar's."""
    return Partial(gram_loss, target=gram_matrix(exemplar))


def _sliced_wasserstein(exemplar: Array) -> Partial:
    return Partial(sliced_wasserstein_loss, target=exemplar)


def _correlation(exemplar: Array) -> Partial:
    mean = jnp.mean(exemplar, axis=(0, 1), keepdims=True)
    return Partial(_correlation_loss, mean, deep_correlation_matrix(exemplar - mean))


def _correlation_loss(mean: Array, matrix: Array, features: Array) -> Float[Array, ""]:
    """Compare correlations about the exemplar's mean, at the offsets that both maps have."""
    rows, columns = map(min, features.shape[:2], matrix.shape[:2])
    top, left = len(matrix) // 2 - rows // 2, matrix.shape[1] // 2 - columns // 2
    wanted = matrix[top : top + rows, left : left + columns]
    error = correlation_error(features - mean, wanted, relative=False)
    return jnp.log1p(relative_to(error, jnp.sum(wanted**2)))  # or noise would give hundreds


def _correspondence(exemplar: Array) -> Partial:
    return Partial(_correspondence_loss, exemplar)


def _correspondence_loss(source: Array, features: Array) -> Float[Array, ""]:
    """Use the paper's patches, or smaller ones where those are few. It is at most log m, for m."""
    shortest = min(*source.shape[:2], *features.shape[:2])
    size, stride = (7, 3) if shortest >= 16 else (3, 1) if shortest >= 4 else (1, 1)
    places = math.prod(count_patches(source.shape, size, stride))
    return guided_correspondence_loss(features, source, size=size, stride=stride) / math.log(
        places + 1
    )


def _cooccurrence(exemplar: Array) -> Partial:
    palette = fit_palette(jax.random.key(0), jax.lax.stop_gradient(exemplar), _COLOURS)
    return Partial(
        cooccurrence_loss, target=cooccurrence_matrix(exemplar, palette), palette=palette
    )


def _tqc(exemplar: Array) -> Partial:
    return Partial(tqc_loss, target=exemplar)


class _Kind(NamedTuple):
    """A named term: its loss, and which of a backbone's stages it is on by default, if any."""

    loss_for: Callable[[Array], Partial]
    stages: slice | None
    weight: float = 1.0  # which brings it to order 1 on noise


TERMS = {
    "gram": _Kind(gram, np.s_[:4], 0.25),
    "correlation": _Kind(_correlation, np.s_[1:2], 0.25),
    "correspondence": _Kind(_correspondence, np.s_[1:4]),
    "cooccurrence": _Kind(_cooccurrence, None),
    "tqc": _Kind(_tqc, None, 5.0),
    "sliced_wasserstein": _Kind(_sliced_wasserstein, np.s_[:4]),
}


@dataclass(frozen=True)
class Choice:
    """The terms that a caller has chosen. As a function, it measures them on one exemplar."""

    terms: tuple[str, ...] = ()
    statistics: tuple[tuple[str, Statistic], ...] = ()

    @property
    def names(self) -> tuple[str, ...]:
        return *self.terms, *dict(self.statistics)

    @property
    def needs_backbone(self) -> bool:
        own = (statistic.layer != PIXELS for _, statistic in self.statistics)
        return any(TERMS[name].stages for name in self.terms) or any(own)

    def measures(
        self, backbone: Backbone | None, layers: tuple[str, ...] | None
    ) -> tuple[Measure, ...]:
        """List a measure for each term at each of its layers, which share the term's weight."""
        found = [Measure(n, s.layer, s, random=bool(s.distance)) for n, s in self.statistics]
        for name in self.terms:
            loss_for, stages, weight = TERMS[name]
            own: tuple[str, ...] = (PIXELS,)
            if stages and backbone:
                own = layers or backbone.stages[stages] or backbone.stages
            random = name == "sliced_wasserstein"
            found += [Measure(name, layer, loss_for, weight / len(own), random) for layer in own]
        for measure in found:
            if not stands_in(backbone, measure.layer):
                known = backbone.layers if backbone else ()
                check_choice("layer", measure.layer, (*known, PIXELS))
        return tuple(found)

    def __call__(
        self,
        backbone: Backbone,
        exemplar: Array,
        _: Shape,
        __: float,
        layers: tuple[str, ...] | None,
    ) -> list[Term]:
        return measured(backbone, exemplar, self.measures(backbone, layers), "reflect")


class TextureLoss(struct.PyTreeNode):
    """How unlike its exemplars an image is, as `loss(key, image)`. Get one from `texture_loss`.

    It is a pytree of the backbone's weights and what was measured, so `jit` takes it as an
    argument, and `vmap` over exemplars makes a batch of them.
    """

    backbone: Backbone | None
    targets: list[Tree]  # for each exemplar, its terms, or its pixels if it has over three channels
    mix: Float[Array, " exemplars"]
    factors: dict[str, float | Array]
    measures: tuple[Measure, ...] = struct.field(pytree_node=False)
    channels: int = struct.field(pytree_node=False)

    def __call__(self, key: PRNGKeyArray, image: ArrayLike) -> Float[Array, ""]:
        """Return the weighted sum of the terms, for an image of any size."""
        return with_terms(self, as_jax(image), key)[0]

    def terms(self, key: PRNGKeyArray, image: ArrayLike) -> dict[str, Float[Array, ""]]:
        """Return each term's value by name, before its factor in `loss_weights`."""
        return with_terms(self, as_jax(image), key)[1]


def make_loss(
    backbone: Backbone | None,
    exemplars: list[Array],
    measures: tuple[Measure, ...],
    mix: Array,
    factors: dict[str, float | Array],
) -> TextureLoss:
    """Measure exemplars that have the same channels, unless those are too many to show at once."""
    channels, targets = exemplars[0].shape[-1], list[Tree](exemplars)
    if channels <= 3:
        targets = [measured(backbone, _three(None, x), measures, "reflect") for x in exemplars]
    return TextureLoss(backbone, targets, mix, factors, measures, channels)


def with_terms(
    loss: TextureLoss, image: ArrayLike, key: PRNGKeyArray
) -> tuple[Float[Array, ""], dict[str, Array]]:
    """Return the loss and its terms, from one pass of the image through the backbone."""
    image, targets = as_image(image, "the image"), loss.targets
    if image.shape[-1] != loss.channels:
        raise InputError(
            f"the image has shape {image.shape}, and the exemplar {loss.channels} channels."
        )
    key_channels, key_terms = jax.random.split(key)
    if loss.channels > 3:
        shown = (_three(key_channels, exemplar) for exemplar in targets)
        targets = [measured(loss.backbone, each, loss.measures, "reflect") for each in shown]
    shares = zip(loss.mix, targets, strict=True)
    terms = [term.replace(weight=share * term.weight) for share, own in shares for term in own]
    objective = Objective(loss.backbone, terms, factors=loss.factors)
    return objective.with_terms(_three(key_channels, image), key_terms)


def _three(key: PRNGKeyArray | None, image: Float[Array, "h w c"]) -> Float[Array, "h w _"]:
    """Give an image the one or three channels that a backbone takes."""
    if (count := image.shape[-1]) > 3 and key is not None:
        return image[..., jax.random.choice(key, count, (3,), replace=False)]
    return jnp.concatenate([image, image.mean(-1, keepdims=True)], -1) if count == 2 else image

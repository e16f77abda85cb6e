"""Deep correlations (Sendik and Cohen-Or, 2017), which keep a Gram synthesis's pattern in step."""

from dataclasses import replace
from functools import partial

import jax
import jax.numpy as jnp
from jax.tree_util import Partial
from jaxtyping import Array, Float

from texjax.arrays import Shape, colour_of
from texjax.images.lattice import Sinusoids, peak_frequencies
from texjax.losses.checks import relative_to
from texjax.losses.deep_correlation import correlation_error, deep_correlation_matrix
from texjax.losses.gram import gram_loss, gram_matrix
from texjax.losses.pointwise import diversity_loss, smoothness_loss
from texjax.networks.backbone import Backbone
from texjax.neural import gram
from texjax.neural.objective import PIXELS, Term, activation_scales, features_at, layer_stride
from texjax.ops.grids import grid
from texjax.ops.pyramid import resize

# `activation_scales` of Oxford's VGG-19, which the published weights assume.
_OXFORD = {"conv1_1": 62.9, "pool1": 162.1, "pool2": 179.4, "pool3": 370.2, "pool4": 23.8}

_correlations = jax.jit(deep_correlation_matrix, static_argnames="shape")
_published_correlation = partial(correlation_error, relative=False)
_published_gram = partial(gram_loss, relative=False)


def fast_terms(
    backbone: Backbone,
    exemplar: Float[Array, "h w c"],
    shape: Shape,
    factor: float,
    layers: tuple[str, ...] | None = None,
) -> list[Term]:
    """The Gram method's terms and the paper's other three, each relative to its target."""
    layer = "pool1" if factor < 1 else "pool2"
    features = features_at(backbone, exemplar, ("relu1_1", layer), "reflect")
    variance = jnp.var(features["relu1_1"]) + 1e-12
    correlation = _correlation_loss(gram.interior(features[layer]), shape, layer_stride(layer))
    smoothness = Partial(_sampled_smoothness, sigma=1 / variance)
    return [
        *gram.fast_terms(backbone, exemplar, shape, factor, layers),
        Term(layer, 1.0, correlation, "correlation"),
        Term(PIXELS, 2.0, _correlation_loss(exemplar, shape, 1), "correlation"),
        Term(layer, 0.002, Partial(_diversity, target=features[layer]), "diversity"),
        Term("relu1_1", 0.002 / variance, smoothness, "smoothness"),
    ]


def _sampled_smoothness(features: Array, sigma: Array) -> Float[Array, ""]:
    """On one channel in eight. On all of them it would cost more than the network."""
    return smoothness_loss(features[..., ::8], sigma=sigma)


def _warm_up_terms(
    _: Backbone, exemplar: Float[Array, "h w c"], shape: Shape, *__: object
) -> list[Term]:
    """The correlation term on the pixels alone.

    Rows start in several places at once, and take many steps to fall into step. Without
    the network those steps cost almost nothing.
    """
    return [
        Term(PIXELS, 1.0, _correlation_loss(exemplar, shape, 1), "correlation"),
        Term(PIXELS, 1.0, Partial(_far_correlation, *_spectral_peaks(exemplar)), "correlation"),
        gram.grain_term(exemplar),
        gram.colour_term(exemplar),
    ]


@jax.jit
def _spectral_peaks(exemplar: Float[Array, "h w c"]) -> tuple[Array, Array]:
    """Their frequencies and amplitudes, which are zeros if the exemplar has no lattice."""
    frequencies = peak_frequencies(jnp.mean(colour_of(exemplar), axis=-1, keepdims=True))
    return frequencies, frequencies.any(axis=1) * _amplitudes(exemplar, frequencies)


def _amplitudes(image: Float[Array, "h w c"], frequencies: Array) -> Float[Array, " n"]:
    grey = jnp.mean(colour_of(image), axis=-1, keepdims=True)
    carriers = Sinusoids(frequencies, jnp.ones(len(frequencies))).at(grid(*grey.shape[:2]))
    parts = jnp.mean((grey - jnp.mean(grey)) * carriers, axis=(0, 1))
    return jnp.sqrt(jnp.sum(parts.reshape(2, -1) ** 2, axis=0) + 1e-12)


def _far_correlation(frequencies: Array, wanted: Array, image: Array) -> Float[Array, ""]:
    """Beyond the offsets that the exemplar has, its correlations are those of its spectral peaks.

    Without them, far parts of a large result settle half a row apart.
    """
    errors = (wanted > 0) * (_amplitudes(image, frequencies) - wanted)
    return jnp.sum(errors**2 / (wanted**2 + 1e-10))


def _correlation_loss(target: Float[Array, "h w c"], shape: tuple[int, int], step: int) -> Partial:
    """The correlation term about the mean, out to offsets of half the target's size."""
    offsets = tuple(
        min(side // step, own) for side, own in zip(shape, target.shape[:2], strict=True)
    )
    mean = jnp.mean(target, axis=(0, 1), keepdims=True)
    return Partial(_centred_correlation, mean, _correlations(target - mean, shape=offsets))


def _centred_correlation(mean: Array, wanted: Array, features: Array) -> Float[Array, ""]:
    """Correlations can be made to fall with distance by fading the edges, so that is penalised."""
    centred, floor = features - mean, (1e-4 * jnp.mean(mean**2)) ** 2
    error = correlation_error(centred, wanted, relative=False) / wanted.size
    energies = resize(jnp.mean(centred**2, axis=-1, keepdims=True), (4, 4))
    energy = jnp.mean(wanted[len(wanted) // 2, wanted.shape[1] // 2])
    uneven = relative_to(jnp.var(energies), energy**2 + floor)
    return relative_to(error, jnp.mean(wanted**2) + floor) + 3 * uneven


def paper_terms(
    backbone: Backbone,
    exemplar: Float[Array, "h w c"],
    shape: Shape,
    factor: float,
    layers: tuple[str, ...] | None = None,
) -> list[Term]:
    """The released code's weights, converted from Oxford's scale to this backbone's.

    A loss of degree n in the features is multiplied by the nth power of the layer's gain. Other
    `layers` than the paper's share its Gram term equally, each relative to its target.
    """
    gains = {
        name: _OXFORD[name] / own for name, own in activation_scales(backbone, _OXFORD).items()
    }
    features = features_at(backbone, exemplar, tuple(_OXFORD), "zeros")
    theirs, gain, fine = features["pool2"], gains["pool2"], gains["conv1_1"]
    wanted = _correlations(theirs, shape=(shape[0] // 4, shape[1] // 4))
    values = shape[0] * shape[1] * features["conv1_1"].shape[-1]
    terms = [
        Term(
            name,
            0.5 * 0.25 * gains[name] ** 4,
            Partial(_published_gram, target=gram_matrix(features[name])),
            "gram",
        )
        for name in gram.POOLS
    ] + [
        Term(
            "pool2", 0.5e-4 * gain**4, Partial(_published_correlation, wanted=wanted), "correlation"
        ),
        Term("pool2", 1e-6 * gain**2, Partial(_published_diversity, target=theirs), "diversity"),
        Term(
            "conv1_1",
            0.75e-5 * fine**2 * values,
            Partial(smoothness_loss, sigma=1e-4 * fine**2),
            "smoothness",
        ),
    ]
    # One factor over them all brings the loss to order 1, beside the penalty on the range.
    blank = sum(t.weight * t.loss(jnp.zeros_like(features[t.layer])) for t in terms[:4]) + 1e-9
    terms = [term.replace(weight=term.weight / blank) for term in terms]
    if layers is not None:
        own = gram.gram_terms(features_at(backbone, exemplar, layers, "zeros"))
        terms[:4] = [term.replace(weight=1 / len(own)) for term in own]
    return terms


def _diversity(features: Array, target: Array, relative: bool = True) -> Float[Array, ""]:
    """The term is defined at equal sizes, so it compares the middle that both maps have."""
    rows, columns = map(min, features.shape[:2], target.shape[:2])
    ours, theirs = (
        x[(len(x) - rows) // 2 :, (x.shape[1] - columns) // 2 :][:rows, :columns]
        for x in (features, target)
    )
    return diversity_loss(ours, theirs, relative=relative)


_published_diversity = partial(_diversity, relative=False)

FAST = replace(
    gram.FAST,
    terms=fast_terms,
    padding="reflect",
    steps=(70, 28, 16),
    margin=0.1,
    detail=0.3,  # more would put the fine detail out of step
    warm_up=_warm_up_terms,
)
PAPER = replace(gram.PAPER, terms=paper_terms, margin=0.1, noise=1e-3)

"""Deep correlations (Sendik and Cohen-Or, 2017), which keep a Gram synthesis's pattern in step.

To the Gram terms it adds one on each feature's autocorrelation, one against copying the exemplar in
place (diversity), and one against checkerboards (smoothness).
"""

from dataclasses import replace
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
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
from texjax.neural.objective import PIXELS, Term, features_at, layer_stride, measured
from texjax.ops.grids import grid
from texjax.ops.pyramid import resize

# `activation_scales` of Oxford's VGG-19, which the published weights assume.
_OXFORD = {"conv1_1": 62.9, "pool1": 162.1, "pool2": 179.4, "pool3": 370.2, "pool4": 23.8}

_published_correlation = partial(correlation_error, relative=False)
_published_gram = partial(gram_loss, relative=False)


def fast_terms(
    backbone: Backbone, exemplar: Array, shape: Shape, factor: float, layers: tuple[str, ...] | None
) -> list[Term]:
    """Add the paper's other three terms to the Gram method's, each relative to its target."""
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
    """Measure smoothness on one channel in eight, as all would cost more than the network."""
    return smoothness_loss(features[..., ::8], sigma=sigma)


def _warm_up_terms(
    backbone: Backbone, exemplar: Float[Array, "h w c"], shape: Shape, *_: object
) -> list[Term]:
    """Make the correlation term on the pixels alone.

    Rows start in several places at once, and take many steps to fall into step. Without
    the network those steps cost almost nothing.
    """
    return [
        Term(PIXELS, 1.0, _correlation_loss(exemplar, shape, 1), "correlation"),
        Term(PIXELS, 1.0, Partial(_far_correlation, *_spectral_peaks(exemplar)), "correlation"),
        *measured(backbone, exemplar, (gram.GRAIN, gram.COLOUR), "reflect"),
    ]


def _spectral_peaks(exemplar: Float[Array, "h w c"]) -> tuple[Array, Array]:
    """Find the frequencies and amplitudes of the lattice, which are zeros if there is none."""
    frequencies = peak_frequencies(jnp.mean(colour_of(exemplar), axis=-1, keepdims=True))
    return frequencies, frequencies.any(axis=1) * _amplitudes(exemplar, frequencies)


def _amplitudes(image: Float[Array, "h w c"], frequencies: Array) -> Float[Array, " n"]:
    """Measure the amplitude of each frequency in the grey levels, whatever its phase."""
    grey = jnp.mean(colour_of(image), axis=-1, keepdims=True)
    carriers = Sinusoids(frequencies, jnp.ones(len(frequencies), jnp.float32)).at(
        grid(*grey.shape[:2])
    )
    parts = jnp.mean((grey - jnp.mean(grey)) * carriers, axis=(0, 1))
    return jnp.sqrt(jnp.sum(parts.reshape(2, -1) ** 2, axis=0) + 1e-12)


def _far_correlation(frequencies: Array, wanted: Array, image: Array) -> Float[Array, ""]:
    """Compare spectral peaks, which give the correlations at offsets that the exemplar lacks.

    Without them, far parts of a large result settle half a row apart.
    """
    errors = (wanted > 0) * (_amplitudes(image, frequencies) - wanted)
    return jnp.sum(errors**2 / (wanted**2 + 1e-10))


def _correlation_loss(target: Float[Array, "h w c"], shape: tuple[int, int], step: int) -> Partial:
    """Make the correlation loss about the mean, out to offsets of half the target's size."""
    offsets = tuple(
        min(side // step, own) for side, own in zip(shape, target.shape[:2], strict=True)
    )
    mean = jnp.mean(target, axis=(0, 1), keepdims=True)
    return Partial(_centred_correlation, mean, deep_correlation_matrix(target - mean, offsets))


def _centred_correlation(mean: Array, wanted: Array, features: Array) -> Float[Array, ""]:
    """Compare correlations, and penalise uneven contrast, by which an image could fake them."""
    centred, floor = features - mean, (1e-4 * jnp.mean(mean**2)) ** 2
    error = correlation_error(centred, wanted, relative=False) / wanted.size
    energies = resize(jnp.mean(centred**2, axis=-1, keepdims=True), (4, 4))
    energy = jnp.mean(wanted[len(wanted) // 2, wanted.shape[1] // 2])
    uneven = relative_to(jnp.var(energies), energy**2 + floor)
    return relative_to(error, jnp.mean(wanted**2) + floor) + 3 * uneven


def paper_terms(
    backbone: Backbone, exemplar: Array, shape: Shape, factor: float, layers: tuple[str, ...] | None
) -> list[Term]:
    """Make the released code's terms, with weights converted from Oxford's scale to the backbone's.

    A loss of degree n in the features is multiplied by the nth power of the layer's gain. Other
    `layers` than the paper's share its Gram term equally, each relative to its target.
    """
    gains = {name: _OXFORD[name] / own for name, own in activation_scales(backbone).items()}
    features = features_at(backbone, exemplar, tuple(_OXFORD), "zeros")
    grams = {name: gram_matrix(features[name]) for name in gram.POOLS}
    # One factor over all terms brings the loss to order 1, beside the penalty on the range: it is
    # the Gram term of features that are all 0. That is written out, because XLA on a CPU can make
    # NaN of a product of constant matrices.
    weights = {name: 0.5 * 0.25 * gains[name] ** 4 for name in grams}
    unit = 1 / (sum(weights[name] * jnp.mean(grams[name] ** 2) / 4 for name in grams) + 1e-9)
    if layers is None:
        terms = [
            Term(name, unit * weights[name], Partial(_published_gram, target=target), "gram")
            for name, target in grams.items()
        ]
    else:
        terms = measured(backbone, exemplar, gram.gram_measures(layers, 1 / len(layers)), "zeros")

    theirs, gain, fine = features["pool2"], gains["pool2"], gains["conv1_1"]
    wanted = deep_correlation_matrix(theirs, (shape[0] // 4, shape[1] // 4))
    correlation = Partial(_published_correlation, wanted=wanted)
    diversity = Partial(_published_diversity, target=theirs)
    smoothness = Partial(smoothness_loss, sigma=1e-4 * fine**2)
    count = float(shape[0] * shape[1] * features["conv1_1"].shape[-1])  # The paper's is a sum.
    return [
        *terms,
        Term("pool2", unit * 0.5e-4 * gain**4, correlation, "correlation"),
        Term("pool2", unit * 1e-6 * gain**2, diversity, "diversity"),
        Term("conv1_1", unit * 0.75e-5 * fine**2 * count, smoothness, "smoothness"),
    ]


def activation_scales(backbone: Backbone) -> dict[str, Array]:
    """Measure the root mean square of the paper's layers on a fixed pattern."""
    y, x, channel = np.indices((64, 64, 3), np.float32)
    probe = 0.5 + 0.25 * np.sin((y * y + x * (x + y)) / 80 + channel)
    features = features_at(backbone, jnp.asarray(probe), tuple(_OXFORD), "reflect")
    return jax.tree.map(lambda f: jnp.sqrt(jnp.mean(f**2)), features)


def _diversity(features: Array, target: Array, relative: bool = True) -> Float[Array, ""]:
    """Compare the middle that both maps have, since the term is defined only at equal sizes."""
    rows, columns = map(min, features.shape[:2], target.shape[:2])
    ours, theirs = (
        x[(len(x) - rows) // 2 :, (x.shape[1] - columns) // 2 :][:rows, :columns]
        for x in (features, target)
    )
    return diversity_loss(ours, theirs, relative=relative)


_published_diversity = partial(_diversity, relative=False)

FAST = replace(
    gram.FAST,
    measure=fast_terms,
    padding="reflect",
    steps=(70, 28, 16),
    margin=0.1,
    detail=0.3,  # more would put the fine detail out of step
    warm_up=_warm_up_terms,
)
PAPER = replace(gram.PAPER, measure=paper_terms, margin=0.1, noise=1e-3)

"""Single-image editing (Zhou et al., 2023, section 4.5): guided synthesis by network inversion."""

from functools import partial

import jax
import jax.numpy as jnp
from jax.tree_util import Partial
from jaxtyping import Array, Float, Int, PRNGKeyArray

from texjax.arrays import Pixels
from texjax.losses.guide_distances import GuideMaps
from texjax.losses.pointwise import content_loss
from texjax.networks.backbone import Backbone
from texjax.neural import guided
from texjax.neural.objective import PIXELS, Term
from texjax.neural.problem import Problem
from texjax.ops.grids import grid
from texjax.ops.pyramid import local_mean, resize
from texjax.patch.field import Result
from texjax.runtime.progress import Progress

_CLASSIFIED_SHAPE = 224, 224
_DISPLACEMENT = 0.05  # how far a part of the picture moves, as a share of its size
_KNOTS = 4  # of that movement, each way


def invert(
    problem: Problem,
    key: PRNGKeyArray,
    progress: Progress | None,
    *,
    classifier: Backbone,
    paper: bool,
) -> Result:
    exemplar, guides = problem.exemplar, problem.guides
    logits, moments = _classify(classifier, jnp.asarray(exemplar.pixels))
    # The released weights, over the 5 that the correspondence loss has there.
    terms = [Term(PIXELS, 1 / 5, Partial(_inversion_loss, classifier, jnp.argmax(logits), moments))]
    if paper:
        terms.append(Term(PIXELS, 1 / 5, Partial(_prior)))
    else:
        key, key_places = jax.random.split(key)
        places = _places(key_places, exemplar.shape, problem.canvas.shape, guides.get("labels"))
        guides = {**guides, "place": places}
    preset = (guided.Paper if paper else guided.Fast)(lambda _: terms)
    return preset.run(problem._replace(guides=guides), key, progress)


@jax.jit
def _classify(classifier: Backbone, image: Float[Array, "h w c"]) -> tuple[Array, list[Array]]:
    """The logits, and for each stage the mean and the deviation of its channels."""
    last = {name.split("_")[0]: name for name in classifier.layers if name.startswith("layer")}
    features = classifier(resize(image, _CLASSIFIED_SHAPE), (*last.values(), "logits"))
    features = {name: each.astype(jnp.float32) for name, each in features.items()}
    return features["logits"], [
        jnp.stack([f.mean((0, 1)), jnp.sqrt(f.var((0, 1)) + 1e-6)])[None]
        for f in map(features.__getitem__, last.values())
    ]


def _inversion_loss(
    classifier: Backbone, label: Int[Array, ""], wanted: list[Array], image: Float[Array, "h w c"]
) -> Float[Array, ""]:
    logits, moments = _classify(classifier, image)
    return -jax.nn.log_softmax(logits)[label] + 5 * sum(map(content_loss, moments, wanted))


def _prior(image: Float[Array, "h w c"]) -> Float[Array, ""]:
    """Total variation and an L2 norm, on values of about ImageNet's normalised range."""
    x = (image - 0.45) / 0.225
    down, right, whole = (
        jnp.sqrt(jnp.sum(y**2) + 1e-9) for y in (jnp.diff(x, axis=0), jnp.diff(x, axis=1), x)
    )
    return 1e-3 * (down + right) + 1e-5 * whole


def _places(
    key: PRNGKeyArray, size: tuple[int, ...], shape: tuple[int, int], labels: GuideMaps | None
) -> GuideMaps:
    """Each pixel's place in the image, and about which place each of the result's should show.

    A labelled region is moved and stretched as a whole. On top of that, places wander at random.
    """
    theirs, ours = ((grid(*sides) + 0.5) / jnp.array([[sides]]) for sides in (size, shape))
    if labels is not None:
        ours = _followed(theirs, ours, labels)
    return GuideMaps(
        theirs, ours + _DISPLACEMENT * resize(jax.random.normal(key, (_KNOTS, _KNOTS, 2)), shape)
    )


@jax.jit
def _followed(theirs: Array, ours: Array, labels: GuideMaps) -> Array:
    """Give the places under each label the mean and the spread that they have in the source."""
    powers = 2.0 ** jnp.arange(labels.source.shape[-1])

    def moments(places: Array, bits: Pixels) -> tuple[Array, Array, Array]:
        members = jax.nn.one_hot((bits @ powers).astype(jnp.int32), 2 ** len(powers))
        shares = members / (jnp.sum(members, axis=(0, 1), keepdims=True) + 1e-6)
        mean, square = (
            jnp.einsum("hwn,hwa->na", shares, x, precision="highest") for x in (places, places**2)
        )
        return members, mean, jnp.sqrt(jnp.maximum(square - mean**2, 1e-4))

    (_, to, spread), (members, mean, deviation) = map(moments, (theirs, ours), labels[:2])
    of_label = partial(jnp.matmul, members, precision="highest")
    moved = (ours - of_label(mean)) * of_label(spread / deviation) + of_label(to)
    return local_mean(moved, 1.0)

"""Loss terms that several models share: adversarial losses, L1 and guided correspondence."""

import math
from collections.abc import Callable
from dataclasses import replace

import jax
import jax.numpy as jnp
import optax
from jaxtyping import Array, Float

from texjax.arrays import Tree
from texjax.guides.maps import Guides
from texjax.losses.guide_distances import GuideMaps
from texjax.neural.correspondence import Patches, correspondence_loss
from texjax.neural.objective import features_at
from texjax.ops.blocks import count_patches
from texjax.ops.sharding import varying_like
from texjax.training.parts import Forward, LossTerm
from texjax.training.state import TrainingData

Elementwise = Callable[[Array], Array]


def adversarial_terms(d_loss: Elementwise, g_loss: Elementwise) -> tuple[LossTerm, LossTerm]:
    """The discriminator's E f(−D(real)) + E f(D(fake)), and the generator's E g(−D(fake)).

    Softplus for both gives the non-saturating loss, and the identity the Wasserstein loss.
    """

    def mean(loss: Elementwise, maps: list[Array], sign: int) -> Array:
        return jnp.mean(jnp.stack([jnp.mean(loss(sign * scores)) for scores in maps]))

    def discriminator(forward: Forward) -> Array:
        return mean(d_loss, forward.d_real.scores, -1) + mean(d_loss, forward.d_fake.scores, 1)

    def generator(forward: Forward) -> Array:
        return mean(g_loss, forward.g_fake.scores, -1)

    return LossTerm("critic", 1.0, discriminator), LossTerm("adversarial", 1.0, generator)


def r1_penalty(forward: Forward) -> Array:
    """Half the square of the discriminator's slope at real pictures (Mescheder et al., 2018)."""
    real, conditions = forward.batch.real, forward.batch.real_condition

    def penalty(params: Tree) -> Array:
        def score(images: Array) -> Array:
            scores = forward.discriminate(params, images, conditions).scores
            return jnp.sum(jnp.stack([each.mean((1, 2, 3)) for each in scores]))

        return jnp.sum(jax.grad(score)(real) ** 2) / (2 * len(real))

    return occasionally(forward.state.step, 8, penalty, forward.d_params)


def l1(forward: Forward) -> Float[Array, ""]:
    """The mean distance from the fakes to the real crops."""
    return jnp.mean(abs(forward.fake - forward.batch.real))


def correspondence(
    data: TrainingData, images: Array, kinds: tuple[Patches, ...], guides: Guides
) -> Float[Array, ""]:
    """The mean of `correspondence_loss` over a batch. A guide's target has a map for each image.

    A layer at which a crop has no patch is left out.
    """
    crop, exemplar = images.shape[1:], {k: data["features"][k.layer].shape for k in kinds}
    kinds = tuple(on_crops(k, exemplar[k], crop) for k in kinds if k.count(crop))
    layers = tuple(kind.layer for kind in kinds)

    def loss(image: Array, targets: Tree) -> Array:
        ours, theirs = features_at(data["backbone"], image, layers, "reflect"), data["features"]
        maps = {name: GuideMaps(guides[name].source, each) for name, each in targets.items()}
        losses = (correspondence_loss(ours[k.layer], k, theirs[k.layer], maps) for k in kinds)
        return sum(losses, jnp.float32(0))

    return jnp.mean(jax.vmap(loss)(images, {name: maps.target for name, maps in guides.items()}))


def on_crops(patches: Patches, source: tuple[int, ...], crop: tuple[int, ...]) -> Patches:
    """The same, with an occurrence penalty that suits a crop of this shape.

    The paper divides a source patch's count of matches by the mean count, ω = n_target / n_source.
    For a small crop, ω is far below 1, and a single match would cost more than any distance. So ω
    is at least 1 here. `source` is the shape of the features, (copies, h, w, c).
    """
    sources = source[0] * math.prod(count_patches(source[1:], patches.size, patches.stride))
    return replace(patches, occurrence=patches.occurrence * min(patches.count(crop) / sources, 1))


def occasionally(step: Array, period: int, loss: Callable[[Tree], Array], argument: Tree) -> Array:
    """`period * loss(argument)` on one step in `period`, and 0 at no cost on the others.

    This is lazy regularisation (Karras et al., 2020).
    """
    return period * only_if(step % period == 0, loss, argument)


def only_if(wanted: Array, loss: Callable[[Tree], Array], argument: Tree) -> Array:
    """`loss(argument)`, or 0 at no cost. Only `argument` has a gradient."""

    def nothing(tree: Tree) -> tuple[Array, Tree]:
        return varying_like((jnp.float32(0), optax.tree.zeros_like(tree)), *jax.tree.leaves(tree))

    fixed = jax.lax.stop_gradient(argument)
    value, gradient = jax.lax.cond(wanted, jax.value_and_grad(loss), nothing, fixed)
    return value + optax.tree.vdot(gradient, optax.tree.sub(argument, fixed))

"""The experiments of Zhou et al. (2023), on the guided correspondence loss."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial

import texjax
from experiments.papers import common, guided_generators
from experiments.papers.common import KEY, Options, Result, Size
from experiments.papers.measures import sources

SIZES = {
    "side": Size(96, 40, "of each texture; a result has one and a half times as much", 40),
    "steps": Size(60, 20, "at full size, after twice as many at a smaller one", 2),
    "training": Size(1400, 2, "steps of each SPADE; a TextureNet takes half"),
}
PATHS = {"generator": "a trained spade, for following"}
LAYERS = "relu1_1", "relu2_1", "relu3_1", "relu4_1"
RIM = 4  # pixels at the bottom and the right, which no patch of the finest layer may cover
Features = dict[str, jax.Array]


def guided(key: Any, ours: Features, theirs: Features) -> Any:
    return sum(texjax.guided_correspondence_loss(ours[name], theirs[name]) for name in theirs)


def cnnmrf(key: Any, ours: Features, theirs: Features) -> Any:
    """As in Li and Wand (2016), 3x3 patches of the two deepest layers, matched by their cosine."""
    match = partial(matched, size=3, stride=1, centred=False, occurrence=0.0)
    return sum(match(ours[name], theirs[name])[1] for name in sorted(theirs)[-2:])


def sliced(key: Any, ours: Features, theirs: Features) -> Any:
    return sum(texjax.sliced_wasserstein_loss(key, ours[name], theirs[name]) for name in theirs)


def l2(key: Any, ours: Features, theirs: Features) -> Any:
    """The guided loss's matches, with their squared distance in place of its similarity."""
    return sum(matched(ours[name], theirs[name])[1] for name in theirs)


@partial(jax.jit, static_argnames=("size", "stride"))
def matched(
    target: jax.Array,
    source: jax.Array,
    size: int = 7,
    stride: int = 3,
    centred: bool = True,
    occurrence: float = 0.05,
) -> tuple[jax.Array, jax.Array]:
    """Each target patch's match, by default the guided loss's, and their relative error."""

    def unfold(x: jax.Array) -> jax.Array:
        starts = (np.arange(0, side - size + 1, stride) for side in x.shape[:2])
        rows, columns = (each[:, None] + np.arange(size) for each in starts)
        return x[rows][:, :, columns].swapaxes(1, 2).reshape(len(rows) * len(columns), -1)

    ours, theirs = unfold(target), unfold(source)
    centre = centred * theirs.mean(0, keepdims=True)
    a, b = jax.lax.stop_gradient((ours - centre, theirs - centre))
    a, b = (x / (jnp.linalg.norm(x, axis=1, keepdims=True) + 1e-9) for x in (a, b))
    distances = (1 - a @ b.T) / 2
    uses = jnp.bincount(distances.argmin(1), length=len(b)) * len(b) / len(a)
    matches = jnp.argmin(distances + occurrence * uses[None], axis=1)
    return matches, jnp.mean((ours - theirs[matches]) ** 2) / (jnp.mean(theirs**2) + 1e-12)


GUIDED = Partial(guided)


@partial(jax.jit, static_argnums=2)
def features(vgg: texjax.Backbone, image: Any, layers: tuple[str, ...]) -> Features:
    return vgg(image, layers, pooling="average", padding="reflect")


def textural(vgg: texjax.Backbone, loss: Callable, wanted: Features, key: Any, image: Any) -> Any:
    return loss(key, features(vgg, image, tuple(wanted)), wanted)


def wanted_of(vgg: texjax.Backbone, image: np.ndarray, layers: Sequence[str]) -> Features:
    """A layer with fewer than nine patches offers nothing to choose from, and is left out."""
    return features(vgg, image, tuple(x for x in layers if len(image) >> LAYERS.index(x) >= 13))


def descend(options: Options, exemplar: np.ndarray, loss: Partial) -> list[jax.Array]:
    """From noise at two thirds of the size, and then at full size, whose every step it gives."""
    levels = [(2 / 3, LAYERS[1:], 2 * options.steps), (1, LAYERS, options.steps)]
    history = [scattered(exemplar)]
    for scale, layers, steps in [(1, LAYERS[:1], options.steps)] if options.tiny else levels:
        side = round(scale * len(exemplar))
        wanted = wanted_of(options.vgg, common.square(exemplar, side), layers)
        start = common.square(history[-1], 3 * side // 2)
        adam = texjax.Adam(rate=0.03, decay_steps=steps, stochastic=True)
        state, history = adam.init(start, Partial(textural, options.vgg, loss, wanted)), []
        for step in range(steps):
            state, _ = adam.step(jax.random.key(step), state)
            history.append(state.image)
    return history


def scattered(image: np.ndarray) -> Any:
    return np.random.default_rng(0).choice(image.reshape(-1, 3), image.shape[:2])


def vary(options: Options, losses: dict[str, Partial], more: Callable | None = None) -> Result:
    """A loss is run on a texture once for all the parts."""
    options.vgg, rows, pictures = texjax.load_vgg19(), [], []
    kept = vars(options).setdefault("kept", {})
    for name, exemplar in common.squares(options).items():
        pictures.append({name: exemplar})
        for variant, loss in losses.items():
            if (name, loss) not in kept:
                kept[name, loss] = descend(options, exemplar, loss)
            pictures[-1][variant] = result = np.asarray(kept[name, loss][-1])[:-RIM, :-RIM]
            rows.append({"Texture": name, "Loss": variant} | sources(exemplar, result))
            rows[-1] |= more(exemplar, kept[name, loss]) if more else {}
    return Result(common.with_means(rows, "Loss"), common.sheet(pictures))


def comparison(options: Options) -> Result:
    """Table 2: the colour distance, beside that of two older losses."""
    others = {"CNNMRF": Partial(cnnmrf), "sliced Wasserstein": Partial(sliced)}
    return vary(options, {"guided": GUIDED} | others)


def occurrence(options: Options) -> Result:
    """Figure 4: the weight of the occurrence penalty."""
    vgg, shape, rows, pictures = texjax.load_vgg19(), (3 * options.side // 2,) * 2, [], []
    method = partial(
        texjax.make_method,
        "guided",
        preset="paper",
        steps=options.steps,
        layers=LAYERS[:3] if options.tiny else LAYERS,
        scales=[1] if options.tiny else [2 / 3, 1],
        optimiser=texjax.Adam(rate=0.03, decay_steps=options.steps),
    )
    methods = {f"weight {weight}": method(occurrence=weight) for weight in (0.0, 0.005, 0.05)}
    for name, exemplar in common.squares(options).items():
        pictures.append({name: exemplar})
        for variant, result in common.ablate(methods, exemplar, shape, vgg).items():
            pictures[-1][variant] = result = result[:-RIM, :-RIM]
            rows.append({"Texture": name, "Loss": variant} | sources(exemplar, result))
    return Result(common.with_means(rows, "Loss"), common.sheet(pictures))


def contextual(options: Options) -> Result:
    """Figure 5 and table 1, on relu2_1: both losses at the end, and how often a match changed."""

    def more(exemplar: np.ndarray, history: list[jax.Array]) -> common.Row:
        theirs, *ours = (features(options.vgg, x, ("relu2_1",)) for x in (exemplar, *history))
        matches = np.stack([matched(each["relu2_1"], theirs["relu2_1"])[0] for each in ours])
        return {
            "Contextual loss": float(guided(KEY, ours[-1], theirs)),
            "L2 loss": float(l2(KEY, ours[-1], theirs)),
            "Switches": (matches[1:] != matches[:-1]).sum(0).mean(),
        }

    return vary(options, {"contextual": GUIDED, "L2": Partial(l2)}, more)


@jax.jit
def classified(resnet: texjax.Backbone, image: Any) -> tuple[jax.Array, list[jax.Array]]:
    """The log of each class's probability, and each stage's means and deviations."""
    found = resnet(image, (*resnet.stages, "logits"))
    stages = [found[name] for name in resnet.stages[1:]]
    moments = [jnp.stack([x.mean((0, 1)), jnp.sqrt(x.var((0, 1)) + 1e-6)])[None] for x in stages]
    return jax.nn.log_softmax(found["logits"]), moments


def inversion(resnet: texjax.Backbone, wanted: Any, image: jax.Array) -> jax.Array:
    logs, moments = classified(resnet, image)
    return -logs[wanted[0].argmax()] + 5 * sum(map(texjax.content_loss, moments, wanted[1]))


def edited(weights: Any, classes: Partial, texture: Partial, key: Any, image: jax.Array) -> Any:
    return weights[0] * classes(image) + weights[1] * texture(key, image)


def editing(options: Options) -> Result:
    """Figure 11: a picture made anew from noise, by ResNet-18's class, a textural loss or both."""
    vgg, resnet, rows, pictures = texjax.load_vgg19(), texjax.load_backbone("resnet18"), [], []
    adam = texjax.Adam(rate=0.04, decay_steps=2 * options.steps, stochastic=True)
    for name, photo in common.squares(options, 3 * options.side // 2).items():
        wanted = classified(resnet, photo)
        texture = partial(Partial, textural, vgg)
        by_guided, by_sliced = (
            texture(loss, wanted_of(vgg, photo, LAYERS[1:])) for loss in (GUIDED, Partial(sliced))
        )
        by_class = Partial(inversion, resnet, wanted)
        start = scattered(photo)
        pictures.append({name: photo})
        for variant, (weights, by_texture) in {
            "class": ((1.0, 0.0), by_guided),
            "guided": ((0.0, 5.0), by_guided),
            "class + guided": ((0.02, 5.0), by_guided),
            "class + sliced": ((0.02, 5.0), by_sliced),
        }.items():
            loss = Partial(edited, weights, by_class, by_texture)
            result = texjax.optimise(KEY, start, loss, steps=2 * options.steps, optimiser=adam)
            chance = np.exp(classified(resnet, result)[0][wanted[0].argmax()])
            rows.append({"Texture": name, "Loss": variant, "Probability of its class": chance})
            rows[-1] |= sources(photo, result)
            pictures[-1][variant] = np.asarray(result)[:-RIM, :-RIM]
    return Result(common.with_means(rows, "Loss"), common.sheet(pictures))


def main(arguments: Sequence[str] | None = None) -> dict[str, Result]:
    parts = comparison, occurrence, contextual, *guided_generators.PARTS, editing
    return common.run(
        "guided_correspondence", __doc__, parts, SIZES, arguments, tiny=["occurrence"], paths=PATHS
    )


if __name__ == "__main__":
    main()

"""The parts of guided_correspondence.py that train generators: figures 9 and 10."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax

import texjax
from experiments.papers import ablation, common
from experiments.papers.common import KEY, Options, Result, Row
from experiments.papers.measures import likeness, sources
from texjax.training import texturenet
from texjax.training.parts import Forward, LossTerm, Parts
from texjax.training.terms import correspondence

SPADE = texjax.make_model("spade")


def sliced(state: Any, images: jax.Array) -> jax.Array:
    """The sliced Wasserstein loss, on the layers that the model has for its own loss."""
    key, wanted = jax.random.fold_in(KEY, state.step), state.lessons["features"]

    def loss(image: jax.Array) -> Any:
        found = state.lessons["backbone"](image, wanted, pooling="average", padding="reflect")
        return sum(texjax.sliced_wasserstein_loss(key, found[n], wanted[n][0]) for n in wanted)

    return jnp.mean(jax.vmap(loss)(images))


def texturenet_parts(steps: int, width: int, crop: int) -> Parts:
    rate = optax.cosine_decay_schedule(0.02, steps, 0.05)
    return texturenet.paper(steps, width, crop)._replace(optimiser=optax.adam(rate))


def with_loss(model: texjax.Model, name: str, loss: Callable[[Forward], jax.Array]) -> texjax.Model:
    """The model with this loss in place of the guided one."""

    def swap(parts: Parts) -> Parts:
        kept = (term for term in parts.terms if term.name != "correspondence")
        return parts._replace(terms=(*kept, LossTerm(name, 1.0, loss)))

    return ablation.altered(model, swap)


def on_small_patches(forward: Forward) -> jax.Array:
    kinds = tuple(dataclasses.replace(kind, size=3, stride=2) for kind in texturenet.PATCHES)
    return correspondence(forward.state.lessons, forward.images, kinds, {})


def sometimes_sliced(forward: Forward) -> jax.Array:
    """On one step in 16, as the loss that it replaces is."""
    loss = jax.checkpoint(lambda images: 16 * sliced(forward.state, images))
    return jax.lax.cond(forward.state.step % 16 == 15, loss, lambda _: 0.0, forward.images)


# The paper preset, whose only loss is the textural one, on one small crop a step.
TEXTURENET = dataclasses.replace(
    texjax.make_model("texturenet", preset="paper", batch=1, crop=96), assemble=texturenet_parts
)
TEXTURENETS = {
    "guided": TEXTURENET,
    "guided, 3x3 patches": with_loss(TEXTURENET, "small", on_small_patches),
    "sliced Wasserstein": with_loss(TEXTURENET, "sliced", lambda f: sliced(f.state, f.images)),
}
SLICED_SPADE = with_loss(SPADE, "sliced", sometimes_sliced)


def texturenets(options: Options) -> Result:
    """Figure 9: TextureNets, trained with each loss, and what the guided loss makes of them.

    The exemplar's mirror image stands for a perfect result that is no copy.
    """
    published = jax.jit(lambda data, x: correspondence(data, x[None], texturenet.PATCHES, {}))
    rows, pictures = [], []
    for name, exemplar in common.squares(options, max(options.side, 96)).items():
        state, steps = TEXTURENET.init(KEY, exemplar), max(options.training // 2, 1)
        side, results = len(exemplar), {"none: the exemplar, mirrored": exemplar[:, ::-1]}
        for loss, model in TEXTURENETS.items():
            ((_, generator),) = ablation.train_each(model, state, steps, {loss: []})
            results[loss] = np.asarray(generator.sample(KEY, (3 * side // 2,) * 2))
        pictures.append({name: exemplar} | {loss: results[loss] for loss in TEXTURENETS})
        for loss, result in results.items():
            rows.append({"Texture": name, "Loss": loss} | likeness(exemplar, result))
            rows[-1] |= sources(exemplar, result)
            rows[-1]["Guided loss"] = float(published(state.lessons, result[:side, :side]))
    return Result(common.with_means(rows, "Loss"), common.sheet(pictures))


def followed(generator: texjax.Generator, side: int) -> tuple[Row, dict[str, Any]]:
    """How closely samples follow a ramp and a disc, or rings and a wave, and those samples."""
    y, x = np.indices((side, side, 1), np.float32)[:2] * 2 / side - 1
    row, pictures = {}, {}
    if getattr(generator.model, "guide", None) == "progression":
        for name, guide in ("ramp", (x + 1) / 2), ("disc", np.clip(1.2 - np.hypot(x, y), 0, 1)):
            pictures[name] = generator.sample(KEY, (side, side), guide)
            found = texjax.estimate_progression(pictures[name])
            row[f"Correlation, {name}"] = np.corrcoef(found.ravel(), guide.ravel())[0, 1]
    elif generator.model.name == "spade":
        for name, angles in ("rings", np.arctan2(x, y)), ("wave", np.sin(3 * x)):
            guide = np.concatenate([np.cos(angles), np.sin(angles)], axis=-1)
            pictures[name] = generator.sample(KEY, (side, side), guide)
            cosines = abs(np.sum(texjax.estimate_orientation(pictures[name]) * guide, axis=-1))
            row[f"Degrees off, {name}"] = float(np.degrees(np.arccos(cosines.clip(0, 1)).mean()))
    else:
        raise texjax.InputError(f"give a spade generator, not {generator.model.name}.")
    return row, pictures


def spade(options: Options) -> Result:
    """Figure 10: SPADE's fast preset under a progression, with each loss removed or swapped."""
    rows, pictures = [], []
    for name, exemplar in common.squares(options, 2 * options.side).items():
        state, steps = SPADE.init(KEY, exemplar), options.training
        variants = {"GAN + guided": [], "GAN": ["correspondence"], "guided": ["adversarial"]}
        generators = dict(ablation.train_each(SPADE, state, steps, variants))
        generators |= ablation.train_each(SLICED_SPADE, state, steps, {"GAN + sliced": []})
        pictures.append({name: exemplar})
        for variant, generator in generators.items():
            row, samples = followed(generator.replace(model=SPADE), len(exemplar))
            rows.append(
                {"Texture": name, "Loss": variant} | row | likeness(exemplar, samples["ramp"])
            )
            rows[-1] |= sources(exemplar, samples["ramp"])
            pictures[-1][variant] = samples["ramp"]
    return Result(common.with_means(rows, "Loss"), common.sheet(pictures))


def following(options: Options) -> Result:
    """How closely a trained spade follows its guide. The default is the shipped one."""
    source = options.generator or "spade"
    row, pictures = followed(texjax.load_generator(source), 4 * options.side)
    return Result([{"Generator": source} | row], common.sheet([pictures]))


PARTS = texturenets, spade, following

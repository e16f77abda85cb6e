"""The parts of guided_correspondence.py that train generators: figures 9 and 10."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import texjax
from experiments.papers import ablation, common
from experiments.papers.common import KEY, Options, Result, Row
from experiments.papers.measures import likeness, sources
from texjax.models import texturenet
from texjax.models.terms import Forward, LossTerm, correspondence, only_if

SPADE = texjax.make_model("spade", preset="small")
TEXTURENET = texjax.make_model("texturenet", preset="small")


def sliced(state: Any, images: jax.Array) -> jax.Array:
    """The sliced Wasserstein loss, on the layers that the model has for its own loss."""
    key, wanted = jax.random.fold_in(KEY, state.step), state.data["features"]

    def loss(image: jax.Array) -> Any:
        found = state.data["backbone"](image, wanted, pooling="average", padding="reflect")
        return sum(
            texjax.sliced_wasserstein_loss(key, some(found[n]), some(wanted[n][0])) for n in wanted
        )

    def some(features: jax.Array) -> jax.Array:
        """About a thousand places, since sorting all of them would take most of a step."""
        step = -(-len(features) // 32) | 1
        return features[::step, ::step]

    return jnp.mean(jax.vmap(loss)(images))


def with_loss(model: texjax.Model, name: str, loss: Callable[[Forward], jax.Array]) -> texjax.Model:
    """Return the model with this loss in place of the guided one."""
    kept = [term for term in model.terms if term.name != "correspondence"]
    terms = *kept, LossTerm(name, 1.0, loss, needs_backbone=True)
    return ablation.altered(model, preset_terms=lambda _: terms)


def sometimes_sliced(forward: Forward) -> jax.Array:
    """On one step in eight, as the loss that it replaces is."""
    loss = partial(sliced, forward.state)
    return 8 * only_if(forward.state.step % 8 == 4, loss, forward.images)


TEXTURENETS = {
    "guided": TEXTURENET,
    "guided, as published": with_loss(TEXTURENET, "published", texturenet.published_loss),
    "sliced Wasserstein": with_loss(TEXTURENET, "sliced", lambda f: sliced(f.state, f.images)),
}
SLICED_SPADE = with_loss(SPADE, "sliced", sometimes_sliced)


def texturenets(options: Options) -> Result:
    """Figure 9: TextureNets, trained with each loss, and what the guided loss makes of them.

    The exemplar's mirror image stands for a perfect result that is no copy.
    """
    published = jax.jit(lambda data, x: correspondence(data, x[None], texturenet.PATCHES, {}))
    rows, pictures = [], []
    for name, exemplar in common.squares(options, max(2 * options.side, 96)).items():
        steps = max(options.training // 2, 1)
        side, results = len(exemplar), {"none: the exemplar, mirrored": exemplar[:, ::-1]}
        for loss, model in TEXTURENETS.items():
            state = model.init(KEY, exemplar)
            ((_, generator),) = ablation.train_each(model, state, steps, {loss: []})
            results[loss] = np.asarray(generator.sample(KEY, (3 * side // 2,) * 2))
        pictures.append({name: exemplar} | {loss: results[loss] for loss in TEXTURENETS})
        for loss, result in results.items():
            rows.append({"Texture": name, "Loss": loss} | likeness(exemplar, result))
            rows[-1] |= sources(exemplar, result)
            rows[-1]["Guided loss"] = float(published(state.data, result[:side, :side]))
    return Result(common.with_means(rows, "Loss"), common.sheet(pictures))


def followed(generator: texjax.Generator, side: int) -> tuple[Row, dict[str, Any]]:
    """How closely samples follow a ramp and a disc, or rings and a wave, and those samples."""
    y, x = np.indices((side, side, 1), np.float32)[:2] * 2 / side - 1
    row, pictures = {}, {}
    if generator.model.guide == "progression":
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
    """Figure 10: SPADE under a progression, with each loss removed or swapped."""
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

"""The parts of guided_correspondence.py that train generators: figures 9 and 10."""

from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax

import texjax
from experiments.papers import ablation, common
from experiments.papers.common import KEY, Options, Result, Row
from experiments.papers.measures import likeness, sources
from texjax.training.spade import Fast as Spade
from texjax.training.texturenet import Paper as Published

SPADE = texjax.make_model("spade")


def sliced(state: Any, images: jax.Array) -> jax.Array:
    """The sliced Wasserstein loss, on the layers that the model has for its own loss."""
    key, wanted = jax.random.fold_in(KEY, state.step), state.lessons["features"]

    def loss(image: jax.Array) -> Any:
        found = state.lessons["backbone"](image, wanted, pooling="average", padding="reflect")
        return sum(texjax.sliced_wasserstein_loss(key, found[n], wanted[n][0]) for n in wanted)

    return jnp.mean(jax.vmap(loss)(images))


@dataclass(frozen=True)
class TextureNet(Published):
    """The paper preset, whose only loss is the textural one, on one small crop a step."""

    batch: int = 1
    crop: int = 96

    def optimiser(self, part: str) -> optax.GradientTransformation:
        return optax.adam(optax.cosine_decay_schedule(0.02, self.steps, 0.05))


class SlicedTextureNet(TextureNet):
    def own_terms(self, state: Any, batch: Any, made: jax.Array) -> dict[str, jax.Array]:
        return {"sliced": sliced(state, self.to_image(state.constants, made))}


class SlicedSpade(Spade):
    def own_terms(self, state: Any, batch: Any, made: jax.Array) -> dict[str, jax.Array]:
        """On one step in 16, as the loss that it replaces is."""
        terms, images = super().own_terms(state, batch, made), self.to_image(state.constants, made)
        del terms["correspondence"]
        loss = jax.checkpoint(lambda images: 16 * sliced(state, images))
        return terms | {"sliced": jax.lax.cond(state.step % 16 == 15, loss, lambda _: 0.0, images)}


def texturenets(options: Options) -> Result:
    """Figure 9: TextureNets, trained with either loss."""
    rows, pictures = [], []
    for name, exemplar in common.squares(options, max(options.side, 96)).items():
        pictures.append({name: exemplar})
        for loss, model in ("guided", TextureNet()), ("sliced Wasserstein", SlicedTextureNet()):
            state, steps = model.init(KEY, exemplar), max(options.training // 2, 1)
            ((_, generator),) = ablation.train_each(model, state, steps, {loss: []})
            result = np.asarray(generator.sample(KEY, (3 * len(exemplar) // 2,) * 2))
            pictures[-1][loss] = result
            rows.append({"Texture": name, "Loss": loss} | likeness(exemplar, result))
            rows[-1] |= sources(exemplar, result)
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
        variants = {"critic + guided": [], "critic": ["correspondence"], "guided": ["adversarial"]}
        generators = dict(ablation.train_each(SPADE, state, steps, variants))
        generators |= ablation.train_each(SlicedSpade(), state, steps, {"critic + sliced": []})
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

"""A generator that follows a progression map or an orientation field (Zhou et al., 2023).

It first learns to rebuild the exemplar from the exemplar's own map. Then it is given random maps,
and judged by a conditional critic and the guided correspondence loss.
"""

from dataclasses import dataclass
from typing import Any

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, Float

from texjax.errors import InputError, check_choice
from texjax.guides import orientation
from texjax.guides.progression import estimate_progression, stretch
from texjax.images.augmentation import HALF_TURN, augment
from texjax.inputs.guides import check_guides
from texjax.inputs.pictures import as_grey, values_of
from texjax.networks import spade
from texjax.networks.layers import Verdict
from texjax.neural.correspondence import PUBLISHED
from texjax.ops.blocks import space_to_depth
from texjax.ops.grids import read, read_patches
from texjax.ops.pyramid import resize
from texjax.training import texturenet
from texjax.training.correspondence import correspondence, sources
from texjax.training.fields import random_corner, random_field, wander
from texjax.training.model import Example, Model, State, Terms, mean_of

_FIRST_STAGE = 0.1  # of the steps
_PULLS = {"progression": 3.0, "orientation": 1.0}


@dataclass(frozen=True)
class _Guided(Model):
    """A progression runs from −1 to 1 inside, and an orientation is a doubled angle."""

    guide: str = "progression"

    name = "spade"
    needs_backbone = True

    def __post_init__(self) -> None:
        super().__post_init__()
        check_choice("guide", self.guide, _PULLS)

    def copies(self, exemplar: Array) -> Float[Array, "copies h w c"]:
        turned = self.guide == "orientation"
        return augment(exemplar, HALF_TURN) if turned else exemplar[None]

    def maps(self, exemplar: Array, progression: Any) -> Float[Array, "copies h w g"]:
        if self.guide == "orientation":
            return jax.vmap(orientation.measure)(self.copies(exemplar))
        if progression is None:
            return 2 * estimate_progression(exemplar)[None] - 1
        given = as_grey(progression, "the exemplar's progression")
        return 2 * stretch(resize(jnp.asarray(given), exemplar.shape[:2]))[None] - 1

    def check_exemplar(self, exemplar: Any, progression: Any, name: str = "the exemplar") -> None:
        super().check_exemplar(exemplar, progression, name)
        if progression is not None:
            check_guides(progression=(progression, progression))

    def made_up(self, key: Any, maps: Array, shape: tuple[int, int], pixels: int) -> Array:
        """A random guide, with a place for so many `pixels`. `maps` has one for every four."""
        if self.guide == "orientation":
            return random_field(key, shape, 256 / pixels)
        return read(maps[0], wander(key, maps.shape[1:], shape, pixels / 4, 0.25))

    def random_guide(self, key: Any, constants: dict[str, Any], shape: tuple[int, int]) -> Any:
        rows, columns = (-(-side // 16) for side in shape)
        guide = self.made_up(key, constants["guides"], (rows, columns), 16)
        return orientation.as_vectors(guide) if self.guide == "orientation" else (guide + 1) / 2

    def read_guide(self, constants: dict[str, Any], guide: Any, shape: tuple[int, int]) -> Any:
        traced = hasattr(guide, "shape") and values_of(guide) is None
        if traced and guide.shape[2:] != (channels := 1 + (self.guide == "orientation"),):
            raise InputError(
                f"a traced {self.guide} must be (h, w, {channels}), not {guide.shape}."
            )
        if self.guide == "progression":
            return 2 * (guide if traced else jnp.asarray(as_grey(guide, "the progression"))) - 1
        picture: Any = guide if traced else check_guides(orientation=guide).orientation
        rows, columns = (-(-side // 4) for side in shape)
        return orientation.read_field(picture, (rows, columns))

    def reconstructing(self, step: Any) -> Any:
        return step < _FIRST_STAGE * self.steps


@dataclass(frozen=True)
class Fast(_Guided, texturenet.Fast):
    modulated = conditional = True

    def pull(self, constants: dict[str, Any]) -> Any:
        return _PULLS[self.guide]

    def measure(self, key: Any, exemplar: Array, progression: Any) -> tuple[Array, dict[str, Any]]:
        return self.maps(exemplar, progression), {}

    def practice(self, key: Any, guides: Array, shape: tuple[int, int]) -> tuple[Array, Array]:
        guide, places = super().practice(key, guides, shape)
        if self.guide == "orientation":
            guide = self.made_up(jax.random.fold_in(key, 1), guides, shape, self.cell)
        return guide, places

    def aligned(self, step: Any, number: Any) -> Any:
        return self.reconstructing(step) | super().aligned(step, number)


@dataclass(frozen=True)
class Paper(_Guided):
    batch: int = 4
    width: int = 64
    crop: int = 128

    preset, steps = "paper", 50_000
    largest_exemplar = 512
    cell, halo, margin = spade.CELL, 8, 8

    @property
    def noise_channels(self) -> int:
        return spade.NOISE

    def networks(self, constants: dict[str, Any]) -> dict[str, nn.Module]:
        generator = spade.Generator(constants["exemplar"].shape[-1], self.width)
        return {"generator": generator, "critic": spade.Critic(self.width)}

    def optimiser(self, part: str) -> optax.GradientTransformation:
        return optax.adam(1e-4 if part == "generator" else 4e-4, b1=0.0, b2=0.9)

    def survey(self, key: Any, exemplar: Array, progression: Any) -> dict[str, Any]:
        return {"guides": self.maps(exemplar, progression)[:, 2::4, 2::4]}

    def lessons(
        self, key: Any, exemplar: Array, constants: dict[str, Any], backbone: Any
    ) -> dict[str, Any]:
        copies = self.copies(exemplar)
        maps = jax.vmap(lambda guide: resize(guide, exemplar.shape[:2]))(constants["guides"])
        return {"pixels": 2 * copies - 1, "maps": maps} | sources(backbone, copies, PUBLISHED)

    def example(self, state: State, key: Any, number: Any) -> Example:
        pixels, maps, cells = state.lessons["pixels"], state.lessons["maps"], self.crop // self.cell
        choosing, placing, guiding, drawing = jax.random.split(key, 4)
        copy = jax.random.randint(choosing, (), 0, len(pixels))
        corner = random_corner(placing, pixels.shape[1:], self.crop)
        real, own = (read_patches(x[copy], corner, self.crop) for x in (pixels, maps))
        made_up = self.made_up(guiding, state.constants["guides"], (2 * cells,) * 2, self.cell // 2)
        aligned = self.reconstructing(state.step)
        guide = jnp.where(aligned, own, resize(made_up, own.shape[:2]))
        noise = jax.random.normal(drawing, (cells, cells, spade.NOISE))
        inputs = jnp.concatenate([noise, space_to_depth(guide, self.cell)], axis=-1)
        return Example(inputs, real, guide, own, aligned.astype(np.float32))

    def own_terms(self, state: State, batch: Example, made: Array) -> Terms:
        images = self.to_image(state.constants, made)
        guides = self.guide, state.lessons["maps"], batch.condition
        if self.guide == "progression":
            guides = self.guide, (guides[1] + 1) / 2, (guides[2] + 1) / 2
        aligned = jnp.mean(batch.aligned)
        return {
            "l1": 10 * aligned * jnp.mean(abs(made - batch.real)),
            "correspondence": (1 - aligned) * correspondence(state, images, PUBLISHED, guides),
        }

    def contest(self, batch: Example, real: Verdict, caught: Verdict, fooled: Verdict) -> Terms:
        """The hinge loss, and in the first stage the critic's features are matched too."""
        pairs = zip(fooled.features, jax.lax.stop_gradient(real.features), strict=True)
        matching = sum(jnp.mean(abs(ours - theirs)) for ours, theirs in pairs) / len(real.scores)
        return {
            "critic": mean_of(_hinge, real, -1) + mean_of(_hinge, caught),
            "adversarial": mean_of(jnp.negative, fooled),
            "content": 10 * jnp.mean(batch.aligned) * matching,
        }

    def inputs(self, constants: dict[str, Any], noise: Array, guide: Any, shape: Any) -> Array:
        folded = space_to_depth(self.spread(guide, shape, self.cell), self.cell)
        return jnp.concatenate([noise, folded], axis=-1)


def _hinge(scores: Array) -> Array:
    return nn.relu(1 + scores)

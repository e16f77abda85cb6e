"""A model of the tests' own, which compiles in a second. It has all that a run must keep.

Importing this adds its row to the table, as "toy".
"""

from dataclasses import dataclass

import flax.linen as nn
import jax.numpy as jnp
import optax

import texjax
from texjax.models import terms
from texjax.models.canvas import Geometry, random_corner, white_noise
from texjax.models.recipe import Recipe
from texjax.networks.layers import DiscriminatorOutput
from texjax.ops.grids import read_patches
from texjax.training.model import MODELS


class Pointwise(nn.Module):
    features: int
    axis_name: str | None = None

    @nn.compact
    def __call__(self, x, train):
        x = nn.BatchNorm(not train, axis_name=self.axis_name, use_bias=False)(x)
        return nn.Dense(self.features, kernel_init=nn.initializers.normal(0.02), name="last")(x)


def running_sum(forward):
    """A term with running statistics: a sum of the real crops' means."""
    return jnp.float32(0), forward.state.statistics["running"] + forward.batch.real.mean()


@dataclass(frozen=True, kw_only=True)
class Toy(Recipe):
    width: int = 1
    crop: int = 32

    geometry = Geometry(noise=2, stride=1, radius=64, margin=0)
    smallest_exemplar = 32

    def networks(self, constants):
        return {"generator": Pointwise(3), "critic": Pointwise(self.width)}

    def generate(self, network, cells, train):
        return network(cells, train)

    def discriminate(self, network, images, condition, train):
        return DiscriminatorOutput([network(images**2, train) ** 2], [])

    def preset_terms(self):
        running = terms.LossTerm("running", 1.0, running_sum, False, lambda _: jnp.float32(0))
        adversarial = terms.adversarial_terms(nn.softplus, nn.softplus)
        return terms.LossTerm("l1", 2.0, terms.l1), running, *adversarial

    def preset_optimiser(self, part):
        return optax.adam(optax.linear_schedule(2e-4, 0, self.steps))

    def precompute(self, key, setup):
        return {}

    def prepare(self, key, setup, constants):
        return {"pixels": 2 * setup.exemplar - 1}

    def example(self, key, state, number):
        pixels = state.data["pixels"]
        real = read_patches(pixels, random_corner(key, pixels.shape, self.crop), self.crop)
        return terms.Example(white_noise(key, self.crop, self.crop, 2), real)

    def inputs(self, constants, noise, guide, shape):
        return noise

    def to_image(self, constants, fake):
        return (fake + 1) / 2


TOY = Toy(steps=20, batch=4, largest_exemplar=64, averaging=0.9)
MODELS["toy"] = {"fast": TOY, "paper": TOY}
MODEL = texjax.make_model("toy")


def train(folder=None, steps=6, **options):
    # `tiny` makes a key as it is imported, after which a process could join no cluster.
    from tests.training.tiny import EXEMPLAR, KEY

    return texjax.train(KEY, MODEL, EXEMPLAR, folder=folder, steps=steps, **options)

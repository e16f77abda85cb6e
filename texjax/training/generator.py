"""A trained generator: sampling from it, saving it, and loading ours or the authors'."""

import base64
import os
from pathlib import Path
from typing import cast

import jax
import jax.numpy as jnp
import numpy as np
from flax import struct
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from texjax import examples
from texjax.arrays import Tree, adopted
from texjax.errors import InputError, MissingFileError
from texjax.inputs.numbers import with_proportions
from texjax.inputs.pictures import check_visible, in_channels_of
from texjax.io.files import PathLike
from texjax.io.image_reading import Picture
from texjax.io.runs import GENERATOR, check_local, read_generator, write_generator
from texjax.io.tensors import blaming, open_safetensors, open_tensors
from texjax.losses.cooccurrence import Palette
from texjax.models.canvas import Constants
from texjax.models.cooc import palette_of
from texjax.models.recipe import in_8_bits
from texjax.models.terms import Weights
from texjax.networks.expand import ExpansionGenerator
from texjax.networks.state_dicts import EXPANSION_FIRST, from_torch, prefix_of
from texjax.runtime.keys import checked_key
from texjax.training.model import OWN, Model, checked_result_shape, make_model, settings_of


class Generator(struct.PyTreeNode):
    """A model and its weights, as one pytree, which can be an argument of a jitted function.

    `bits` and `profile` are the exemplar's, for `write_image`.
    """

    model: Model = struct.field(pytree_node=False)
    weights: Weights = struct.field(repr=False)
    bits: int = struct.field(pytree_node=False, default=8)
    profile: bytes | None = struct.field(pytree_node=False, default=None, repr=False)

    @classmethod
    def from_torch(cls, checkpoint: PathLike, exemplar: ArrayLike | Picture) -> "Generator":
        """Make an expand generator from a checkpoint of the authors' code (Zhou et al., 2018).

        The width and the channels are the file's.

        Args:
            checkpoint: Such as latest_net_G.pth, which needs PyTorch and is held to weights only,
                or its tensors as .safetensors.
            exemplar: The default input, which their file lacks: an image, or `read_picture`'s.
        """
        picture = as_picture(exemplar)
        pixels = check_visible(picture.pixels, "the exemplar")
        network, variables = _read_authors(Path(checkpoint))
        colour = in_channels_of(pixels, jnp.zeros((1, 1, network.channels)), "the exemplar", 8)
        constants = {"exemplar": in_8_bits(colour)}
        weights = Weights(variables["params"], variables["batch_stats"], constants)
        model = make_model("expand", preset="paper", width=network.width)
        return cls(model, weights, picture.bits, picture.profile)

    @property
    def exemplar(self) -> Float[Array, "h w c"]:
        """Give the exemplar at the size that it was learned at, rounded to 8 bits."""
        return self.weights.constants["exemplar"] / 255

    @property
    def palette(self) -> Palette:
        """For cooc, give the colours that its matrices count, from dark to light."""
        return palette_of(self._cooc_constants())

    def condition(self, given: ArrayLike | None = None) -> Float[Array, "n m bins"]:
        """For cooc, make the tensor of a picture or a matrix. The default is the exemplar's."""
        given = self.exemplar if given is None else given
        return jnp.asarray(self.model.check_guide(self._cooc_constants(), given))

    def sample(
        self,
        key: PRNGKeyArray,
        shape: tuple[int, int] | None = None,
        guide: ArrayLike | None = None,
        *,
        times: int = 1,
    ) -> Float[Array, "h w c"]:
        """Make a new picture. It runs under `jit` and `vmap`.

        Args:
            shape: (height, width). The default is 512², or for expand `shape_for`'s.
            guide: What to follow, stretched over the result. For cooc, a tensor, a matrix or a
                picture; for expand, the picture to expand; for spade, a progression map or an
                orientation field. The default is a random one, or for expand the exemplar.
            times: For expand, how often to double, up to 8. Each result is the next input.
        """
        natural = self.shape_for(guide if self.model.name == "expand" else None, times=times)
        shape = checked_result_shape(natural if shape is None else shape)
        for left in reversed(range(1, times)):
            height, width = (-(-side >> left) for side in shape)
            guide = self.sample(jax.random.fold_in(checked_key(key), left), (height, width), guide)
        return self.model.sample(key, self.weights, shape, guide)

    def shape_for(self, guide: ArrayLike | None = None, *, times: int = 1) -> tuple[int, int]:
        """Give the (height, width) that `texjax sample` makes from this guide.

        For expand it is the input's, doubled so many `times`. For the others it has the area of
        512², in the proportions of a spade's guide.
        """
        name = self.model.name
        if times != 1 and name != "expand":
            raise InputError(f"times is for expand generators, not {name}. Leave it out.")
        if not (isinstance(times, int) and 1 <= times <= 8):
            raise InputError(f"times must be from 1 to 8, not {times!r}.")
        sides: tuple[int, ...] = getattr(self.exemplar if guide is None else guide, "shape", ())
        if name == "expand" and len(sides) == 3:
            return sides[0] << times, sides[1] << times
        follows = name == "spade" and guide is not None and len(sides) >= 2 and 0 not in sides
        return with_proportions(512, sides[1] / sides[0] if follows else 1)

    def noise(self, key: PRNGKeyArray, shape: tuple[int, int]) -> Float[Array, "n m c"]:
        """Draw the noise that `draw` takes for a picture of `shape`."""
        return self.model.recipe.noise(checked_key(key), checked_result_shape(shape))

    def draw(
        self, noise: ArrayLike, shape: tuple[int, int], guide: ArrayLike | None = None
    ) -> Float[Array, "h w c"]:
        """Sample from noise that you hold, and may mix. Only texturenet needs no guide."""
        return self.model.draw(noise, self.weights, shape, guide)

    def save(self, path: PathLike) -> None:
        """Write one .safetensors file, which `load_generator` reads."""
        check_local(path)
        profile = self.profile and base64.b64encode(self.profile).decode()
        settings = {"model": settings_of(self.model), "bits": self.bits, "profile": profile}
        write_generator(path, settings, jax.device_get(self.weights._asdict()))

    def _cooc_constants(self) -> Constants:
        if (name := self.model.name) != "cooc":
            raise InputError(f"only a cooc generator has conditions, and this is {name}.")
        return self.weights.constants


def as_picture(exemplar: object) -> Picture:
    """Take a plain image for one that has 8 bits and no profile."""
    if isinstance(exemplar, Picture):
        return exemplar
    return Picture(cast(np.ndarray, adopted(exemplar)), 8, None)


def locate_generator(source: PathLike) -> Path:
    """Find the file that `load_generator` reads."""
    shipped = examples.GENERATORS + examples.SMALL_GENERATORS
    if os.fspath(source) in shipped and not os.path.lexists(source):
        return examples.generator_path(os.fspath(source))
    path = Path(source, GENERATOR) if os.path.isdir(source) else Path(source)  # noqa: PTH112
    if not os.path.isfile(path):  # noqa: PTH113
        check_local(source)
        raise MissingFileError(
            f"there is no generator at {source}. Give a run that texjax train made, or one of "
            f"{', '.join(shipped)}."
        )
    return path


def load_generator(source: PathLike, model: Model | None = None) -> Generator:
    """Load a run's folder, a file that `Generator.save` wrote, or a shipped generator by name.

    No code is stored, so a generator of one's own needs the `model` that it was trained as.
    """
    settings, tree = read_generator(locate_generator(source))
    weights = jax.device_put(Weights(tree["params"], tree.get("statistics", {}), tree["constants"]))
    profile = settings["profile"] and base64.b64decode(settings["profile"])
    stored = settings["model"]
    if stored["name"] != OWN:
        if model is not None and model.name != stored["name"]:
            raise InputError(f"{source} is {stored['name']}, and not that model. Leave it out.")
        return Generator(make_model(**stored), weights, settings["bits"], profile)
    if model is None or model.name != OWN:
        raise InputError(
            f"{source} is of a module of one's own. In Python, give load_generator its model."
        )
    images = 1, model.crop, model.crop, weights.constants["exemplar"].shape[-1]
    ours, theirs = (
        jax.tree.map(jnp.shape, x) for x in (model.variables(images)["params"], weights.params)
    )
    if ours != theirs:
        raise InputError(f"{source} has parameters {theirs!r:.200}, and the model {ours!r:.200}.")
    return Generator(model, weights, settings["bits"], profile)


def is_checkpoint(path: Path) -> bool:
    """Say whether a file is PyTorch's by its name, or is safetensors under the authors' names."""
    try:
        with open_safetensors(path) as file:
            return prefix_of(file.shapes, EXPANSION_FIRST) is not None
    except InputError:
        return path.suffix.lower() in (".pth", ".pt")


def _read_authors(path: Path) -> tuple[ExpansionGenerator, Tree]:
    with open_tensors(path) as file, blaming(path):
        tensors = {name: file.fetch(name) for name in file.shapes}
    prefix = prefix_of(tensors, EXPANSION_FIRST)
    shape = () if prefix is None else tensors[prefix + EXPANSION_FIRST].shape
    if shape[1:] not in ((1, 7, 7), (3, 7, 7)):
        raise InputError(
            f"{path} is not a generator of the authors' expansion code. Give its *_net_G.pth."
        )
    network = ExpansionGenerator(width=shape[0], channels=shape[1])
    try:
        return network, from_torch(network, tensors)
    except InputError as error:
        raise InputError(
            f"{path}: {error} texjax reads their resnet_2x_6blocks, trained with --norm batch."
        ) from error

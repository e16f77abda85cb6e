"""A trained generator: sampling from it, saving it and loading it."""

import base64
import os
from pathlib import Path
from typing import cast

import jax
import numpy as np
from flax import struct
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from texjax import examples
from texjax.errors import InputError, MissingFileError
from texjax.inputs.sizes import with_proportions
from texjax.io.files import PathLike
from texjax.io.generators import read_generator, write_generator
from texjax.io.images import Picture
from texjax.io.runs import GENERATOR, check_local
from texjax.losses.cooccurrence import Palette
from texjax.runtime.keys import checked_key
from texjax.training.cooc import as_condition, palette_of
from texjax.training.importing import imported
from texjax.training.model import Model
from texjax.training.models import model_of, settings_of
from texjax.training.state import Constants, Weights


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
        """An expand generator, from a checkpoint of the authors' code (Zhou et al., 2018).

        Args:
            checkpoint: Such as latest_net_G.pth, which needs PyTorch and is held to weights only,
                or its tensors as .safetensors.
            exemplar: The default input, which their file lacks: an image, or `read_picture`'s.
        """
        picture = as_picture(exemplar)
        model, weights = imported(Path(checkpoint), picture.pixels)
        return cls(model, weights, picture.bits, picture.profile)

    @property
    def exemplar(self) -> Float[Array, "h w c"]:
        """At the size that it was learned at, in 8 bits."""
        return self.weights.constants["exemplar"] / 255

    @property
    def palette(self) -> Palette:
        """For cooc, the colours that its matrices count, from dark to light."""
        return palette_of(self._cooc_constants())

    def condition(self, given: ArrayLike | None = None) -> Float[Array, "n m bins"]:
        """For cooc, the tensor of a picture or of a matrix. The default is the exemplar's."""
        given = self.exemplar if given is None else given
        return as_condition(self._cooc_constants(), given)

    def sample(
        self,
        key: PRNGKeyArray,
        shape: tuple[int, int] | None = None,
        guide: ArrayLike | None = None,
        *,
        times: int = 1,
    ) -> Float[Array, "h w c"]:
        """A new picture. It runs under `jit` and `vmap`.

        Args:
            shape: (height, width). The default is 512², or for expand `shape_for`'s.
            guide: What to follow, stretched over the result. For cooc, a tensor, a matrix or a
                picture; for expand, the picture to expand; for spade, a progression map or an
                orientation field. The default is a random one, or for expand the exemplar.
            times: For expand, how often to double, up to 8. Each result is the next input.
        """
        natural = self.shape_for(guide if self.model.name == "expand" else None, times=times)
        shape = natural if shape is None else shape
        self.model.canvas(shape)  # refuses a bad one before any doubling
        for left in reversed(range(1, times)):
            height, width = (-(-side >> left) for side in shape)
            guide = self.sample(jax.random.fold_in(checked_key(key), left), (height, width), guide)
        return self.model.sample(key, self.weights, shape, guide)

    def shape_for(self, guide: ArrayLike | None = None, *, times: int = 1) -> tuple[int, int]:
        """The (height, width) that `texjax sample` makes from this guide.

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
        """What `draw` takes for a picture of `shape`."""
        return self.model.noise(key, shape)

    def draw(
        self, noise: ArrayLike, shape: tuple[int, int], guide: ArrayLike | None = None
    ) -> Float[Array, "h w c"]:
        """As `sample`, from noise that you hold, and may mix. Only texturenet needs no guide."""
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


def as_picture(exemplar: ArrayLike | Picture) -> Picture:
    """A plain image counts as having 8 bits and no profile."""
    return (
        exemplar if isinstance(exemplar, Picture) else Picture(cast(np.ndarray, exemplar), 8, None)
    )


def locate_generator(source: PathLike) -> Path:
    """The file that `load_generator` reads."""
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


def load_generator(source: PathLike) -> Generator:
    """From a run's folder, a file that `Generator.save` wrote, or the name of a shipped one."""
    settings, tree = read_generator(locate_generator(source))
    weights = jax.device_put(Weights(tree["params"], tree.get("statistics", {}), tree["constants"]))
    profile = settings["profile"] and base64.b64decode(settings["profile"])
    return Generator(model_of(settings["model"]), weights, settings["bits"], profile)

"""The front door to the models: the table of them, and checks on all that a caller gives one."""

import dataclasses
import math
from collections.abc import Hashable, Mapping, Sequence
from functools import partial

import flax.linen as nn
import jax
import jax.numpy as jnp
import optax
from jax.sharding import Mesh
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from texjax.arrays import Pixels, Tree, adopted, opaque
from texjax.errors import InputError, check_choice, check_counts, checked_mapping
from texjax.inputs.guides import check_guides
from texjax.inputs.materials import Material, unpack
from texjax.inputs.numbers import checked_shape
from texjax.inputs.pictures import as_grey, check_visible, in_channels_of
from texjax.inputs.tracing import values_of
from texjax.io.weights import checked_backbone
from texjax.losses.cooccurrence import cooccurrence_matrix
from texjax.models import cooc, expand, spade, texturenet
from texjax.models.canvas import Constants
from texjax.models.own import Own
from texjax.models.recipe import ImageLoss, Losses, Recipe, Setup
from texjax.models.terms import State, Weights
from texjax.networks.backbone import Backbone
from texjax.neural.texture_loss import Statistic
from texjax.retouching.inpainting import inpaint
from texjax.runtime.keys import checked_key
from texjax.runtime.stepwise import driver_for
from texjax.synthesis.exemplars import without_alpha
from texjax.synthesis.losses import checked_choice, checked_layers

MODELS: dict[str, Mapping[str, Recipe]] = {
    "cooc": cooc.PRESETS,
    "expand": expand.PRESETS,
    "texturenet": texturenet.PRESETS,
    "spade": spade.PRESETS,
}
OWN = "own"  # the name and the preset of a model that is made of a caller's module

_SETTINGS = "guide", "colours", "rehearsals", "width", "crop", "padding", "noise_channels"

checked_result_shape = partial(checked_shape, side=8192, maker="a generator")


@dataclasses.dataclass(frozen=True)
class Model:
    """A kind of generator and how it is trained. `make_model` gives one, and explains its settings.

    It holds no arrays, so its methods can be given to `jit`, `vmap` and `pmap` as they are. It has
    its recipe's attributes as its own, such as `steps`, `batch`, `needs_backbone`,
    `noise(key, shape)`, `networks(constants)`, `optimiser(part)` and `examples(key, state)`. A
    setting that its preset lacks is None.
    """

    name: str
    preset: str
    recipe: Recipe

    def __getattr__(self, name: str) -> Tree:
        if name.startswith("_") or name == "recipe":  # as `pickle` asks of an empty one
            raise AttributeError(name)
        return self.settings.get(name) if name in _SETTINGS else getattr(self.recipe, name)

    @property
    def settings(self) -> dict[str, int | str]:
        """Give the settings that the preset has, beside the batch."""
        fields = vars(self.recipe) | vars(self.recipe.conditioning)
        return {name: fields[name] for name in _SETTINGS if fields.get(name) is not None}

    def replace(self, **fields: Tree) -> "Model":
        """Return the model with other values for these fields of its recipe, such as `steps`."""
        conditioning = self.recipe.conditioning
        its = {name: fields.pop(name) for name in fields.keys() & vars(conditioning)}
        fields["conditioning"] = dataclasses.replace(conditioning, **its)
        return Model(self.name, self.preset, dataclasses.replace(self.recipe, **fields))

    def init(
        self,
        key: PRNGKeyArray,
        exemplar: ArrayLike,
        *,
        progression: ArrayLike | None = None,
        backbone: Backbone | None = None,
        constants: Constants | None = None,
    ) -> State:
        """Return the state before the first step.

        Args:
            progression: For `spade`, the exemplar's progression map, if it isn't to be estimated.
            backbone: For a model that needs one. The default is VGG-19.
            constants: Those of an earlier state, which then aren't computed again.
        """
        pixels = self.check_exemplar(exemplar, progression)
        if (values := values_of(pixels)) is not None and not opaque(values).all():
            # A generator would learn the seams of a rougher fill.
            pixels = unpack(
                inpaint(jax.random.key(0), values, ~opaque(values), preset="fast")
            ).colour
        colour = jnp.asarray(without_alpha(Material(pixels, {})).colour, jnp.float32)
        grey = None if progression is None else jnp.asarray(as_grey(progression, "the progression"))
        backbone = checked_backbone(backbone, "vgg19") if self.recipe.needs_backbone else None
        setup, known = Setup(colour, grey, driver_for()), jax.tree.map(jnp.asarray, constants)
        return self.recipe.init(checked_key(key), setup, backbone, known)

    def step(
        self, key: Array, state: State, *, axis_name: Hashable = None, mesh: Mesh | None = None
    ) -> tuple[State, Losses]:
        """Update the generator and its discriminator on one batch, and give each loss term.

        Under `pmap`, give its `axis_name`; under `jit`, a `mesh`. The batch is then split between
        the devices, each of which must have the same key and state.
        """
        return self.recipe.step(key, state, axis_name, mesh)

    def gradients(
        self, key: Array, state: State, *, axis_name: Hashable = None, mesh: Mesh | None = None
    ) -> tuple[dict[str, Tree], dict[str, Tree], Losses]:
        """Compute a step's gradients, new batch statistics and losses, before any update."""
        return self.recipe.gradients(key, state, axis_name, mesh)

    def sample(
        self,
        key: PRNGKeyArray,
        weights: Weights,
        shape: tuple[int, int],
        guide: ArrayLike | None = None,
    ) -> Float[Array, "h w c"]:
        """Make a picture of `shape`, which follows `guide` or else a random one."""
        shape = checked_result_shape(shape)
        checked = None if guide is None else self.check_guide(weights.constants, guide)
        return self.recipe.sample(checked_key(key), weights, shape, checked)

    def draw(
        self, noise: ArrayLike, weights: Weights, shape: tuple[int, int], guide: ArrayLike | None
    ) -> Float[Array, "h w c"]:
        """Paint the picture for this noise and guide. A large one is painted in blocks."""
        noise, shape = jnp.asarray(adopted(noise), jnp.float32), checked_result_shape(shape)
        if noise.shape != (wanted := (*self.canvas(shape), self.recipe.geometry.noise)):
            raise InputError(
                f"noise for a result of shape {shape} has shape {wanted}, not {noise.shape}. "
                "Make it with the generator's own noise()."
            )
        return self.recipe.draw(noise, weights, shape, self.check_guide(weights.constants, guide))

    def canvas(self, shape: tuple[int, int]) -> tuple[int, int]:
        """Give the rows and columns of the noise for a result of `shape`, which is checked."""
        return self.recipe.geometry.canvas(checked_result_shape(shape))

    def check_exemplar(
        self, exemplar: ArrayLike, progression: ArrayLike | None, name: str = "the exemplar"
    ) -> Pixels:
        """Return the exemplar, unless the model can't learn from it and this progression map."""
        pixels = check_visible(exemplar, name)
        if min(pixels.shape[:2]) < (side := self.recipe.smallest_exemplar):
            raise InputError(
                f"{name} is {pixels.shape[1]}x{len(pixels)}, and {self.name}'s {self.preset} "
                f"preset needs {side} pixels a side. Use a larger picture or a larger scale."
            )
        if progression is not None:
            if self.guide != "progression":
                raise InputError("only spade, guided by progression, takes a progression map.")
            check_guides(progression=(progression, progression))
        return pixels

    def check_guide(self, constants: Constants, guide: object) -> Pixels | None:
        """Return a caller's guide in the form that the model's conditioning takes."""
        kind = self.recipe.conditioning.kind
        if (kind is None) != (guide is None):
            wrong = "needs a guide to draw" if kind else "takes no input. Leave it out"
            raise InputError(f"a {self.name} generator {wrong}.")
        if kind == "cooccurrence":
            return _as_condition(constants, adopted(guide))
        if kind == "picture":
            return in_channels_of(guide, constants["exemplar"], "the input", 8)
        if kind == "progression":
            return as_grey(guide, "the progression")
        return check_guides(orientation=guide).orientation


def make_model(
    name: str | nn.Module,
    *,
    preset: str = "fast",
    batch: int | None = None,
    guide: str | None = None,
    colours: int | None = None,
    rehearsals: int | None = None,
    width: int | None = None,
    crop: int | None = None,
    padding: str | None = None,
    terms: Sequence[str] | None = None,
    layers: Sequence[str] | None = None,
    noise: int | None = None,
    optimiser: optax.GradientTransformation | None = None,
    loss_weights: Mapping[str, float] | None = None,
    extra_terms: Mapping[str, ImageLoss | Statistic] | None = None,
) -> Model:
    """Make a model, with its preset's settings for those that are left out.

    Args:
        name: "cooc", "expand", "texturenet" or "spade". Or a Linen module of one's own, from
            noise, (n, h, w, noise), to images in 0..1, (n, h, w, channels).
        preset: "paper" for the paper's networks, "small" for its method at a size that a CPU can
            train, or "fast" for a design of texjax's own.
        batch: Examples in a step, over all devices.
        guide: For spade, "progression" or "orientation".
        colours: For cooc, how many the palette has, from 2 to 8.
        rehearsals: For the fast preset, the iterations that fit its sketcher, one sketch each.
        width: For the paper and small presets, the `width` of the networks.
        crop: For the paper and small presets, the side of an example: a multiple of 32. For a
            module of one's own it is any number, by default 64.
        padding: For expand's paper preset, "zeros" or "edge", as in `ExpansionGenerator`.
        terms: For a module of one's own, those of `texture_loss` to train it on: by default "gram".
        layers: Theirs, as in `texture_loss`.
        noise: The channels of its noise: 8.
        optimiser: An optax transformation of gradients and parameters, for both networks. It
            replaces the preset's schedule too.
        loss_weights: Factors on the terms' own weights, by the names that `step` gives. A term at 0
            isn't computed.
        extra_terms: Losses of one's own for the generator, by name. Each takes a batch of its
            images in 0..1, and gives a scalar: a mean over the batch, which devices may share.
            For a module of one's own, each may be a `Statistic` instead.

    >>> make_model("spade", guide="orientation").batch
    4
    """
    extra = dict(sorted(checked_mapping("extra_terms", extra_terms).items()))
    if isinstance(name, nn.Module):
        statistics = {n: extra.pop(n) for n in list(extra) if isinstance(extra[n], Statistic)}
        choice = checked_choice(("gram",) if terms is None else terms, statistics)
        names = None if layers is None else checked_layers("layers", layers)
        model = Model(OWN, OWN, Own(module=name, choice=choice, layers=names))
    elif (terms, layers) != (None, None):
        raise InputError("terms and layers are for a module of one's own. Give extra_terms.")
    else:
        check_choice("model", name, MODELS)
        check_choice("preset", preset, MODELS[name])
        model = Model(name, preset, MODELS[name][preset])
    given = {"batch": batch, "guide": guide, "colours": colours, "rehearsals": rehearsals}
    given |= {"width": width, "crop": crop, "padding": padding, "noise_channels": noise}
    settings = {setting: value for setting, value in given.items() if value is not None}
    for setting in settings.keys() - {"batch", *model.settings}:
        raise InputError(
            f"{model.name}'s {model.preset} preset has no {setting} to set. Leave it out."
        )
    check_counts(**{n: value for n, value in settings.items() if n not in ("guide", "padding")})
    if optimiser is not None and not isinstance(optimiser, optax.GradientTransformation):
        raise InputError(
            "optimiser must be an optax transformation, such as optax.adamw(2e-4), "
            f"not {optimiser!r:.60}."
        )
    own = [term.name for term in model.recipe.terms]
    losses = tuple((term, _checked_loss(term, loss, own)) for term, loss in extra.items())
    weights = sorted(checked_mapping("loss_weights", loss_weights).items())
    factors = [(term, _checked_factor(term, x, [*own, *extra])) for term, x in weights]
    changed = tuple(pair for pair in factors if pair[1] != 1)
    model = model.replace(**settings)
    return model.replace(own_optimiser=optimiser, loss_weights=changed, extra_terms=losses)


def settings_of(model: Model) -> dict[str, Tree]:
    """List what files store of a model: `make_model`'s arguments, without a caller's changes."""
    own = {"layers": " ".join(model.layers or ())} if model.name == OWN else {}
    return {"name": model.name, "preset": model.preset, "batch": model.batch} | model.settings | own


def _as_condition(constants: Constants, given: object) -> Float[Array, "n m bins"]:
    """Make a co-occurrence tensor from one, or from a matrix or a picture."""
    shape, colours = getattr(given, "shape", ()), len(constants["centres"])
    if shape == (colours, colours):
        return jnp.asarray(given, jnp.float32).reshape(1, 1, -1)
    # With four bins, a tensor is what is too small to be a picture with alpha.
    unlike_a_picture = colours > 2 or max(shape[:2], default=0) < cooc.STRIDE
    if shape[2:] == (colours**2,) and 0 not in shape and unlike_a_picture:
        return jnp.asarray(given, jnp.float32)
    picture = in_channels_of(given, constants["exemplar"], "the input")
    if min(picture.shape[:2]) < 2 * cooc.STRIDE:
        return cooccurrence_matrix(picture, cooc.palette_of(constants)).reshape(1, 1, -1)
    return cooc.tensor_of(picture, cooc.palette_of(constants), stride=cooc.STRIDE)


def _checked_loss(name: str, loss: object, own: Sequence[str]) -> ImageLoss:
    if name in (*own, "step"):  # a run's history has its steps under that name
        raise InputError(f"the model uses the name {name!r} already. Give your term another.")
    if not callable(loss) or isinstance(loss, Statistic):
        raise InputError(
            f"the term {name!r} must be a function from a batch of images to a scalar."
        )
    try:
        hash(loss)
    except TypeError:
        return partial(loss)  # which is hashed by its identity
    return loss


def _checked_factor(name: str, given: object, terms: Sequence[str]) -> float:
    check_choice("term", name, terms)
    x = values_of(given)
    if x is None or x.shape or x.dtype.kind not in "fiu" or not math.isfinite(x):
        raise InputError(
            f"the weight of {name} must be one number, and not a traced one: {given!r:.60}."
        )
    return float(x)

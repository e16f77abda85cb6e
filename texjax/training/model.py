"""A model: `init`, a pure `step` and `sample`, written once for any `Parts`.

Both networks are updated at once, by the gradient of one sum of named loss terms.
"""

from collections.abc import Callable, Hashable
from dataclasses import dataclass, field
from functools import partial

import flax.linen as nn
import jax
import jax.numpy as jnp
import optax
from jax.sharding import Mesh
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from texjax.arrays import Pixels, Shape, Tree, opaque
from texjax.errors import InputError, check_counts
from texjax.inputs.guides import check_guides
from texjax.inputs.materials import Material, unpack
from texjax.inputs.pictures import check_visible
from texjax.inputs.sizes import checked_shape
from texjax.inputs.tracing import values_of
from texjax.io.weights import checked_backbone
from texjax.networks.backbone import Backbone
from texjax.networks.layers import DiscriminatorOutput
from texjax.retouching.inpainting import inpaint
from texjax.runtime.devices import share_of
from texjax.runtime.keys import checked_key
from texjax.synthesis.exemplars import without_alpha
from texjax.training.blocks import painted
from texjax.training.changes import Changes, changed
from texjax.training.parts import Forward, Parts
from texjax.training.state import Constants, Example, State, Weights

Losses = dict[str, Array]  # each term's weighted value

_checked_shape = partial(checked_shape, side=8192, maker="a generator")


@dataclass(frozen=True)
class Model:
    """A kind of generator and how it is trained. `make_model` gives one, and explains its settings.

    It holds no arrays, so its methods can be given to `jit`, `vmap` and `pmap` as they are.
    A setting that its preset lacks is None.
    """

    name: str
    preset: str
    assemble: Callable[..., Parts] = field(repr=False)  # from `steps` and `settings`
    steps: int  # the default, which the rate's decay is laid out for
    batch: int  # over all devices
    guide: str | None = None
    colours: int | None = None
    rehearsals: int | None = None
    width: int | None = None
    crop: int | None = None
    padding: str | None = None  # "edge" for an expand generator from a file of format 1
    changes: Changes = field(default=Changes(), repr=False)

    def __post_init__(self) -> None:
        counts = {name: n for name, n in self.settings.items() if name not in ("guide", "padding")}
        check_counts(batch=self.batch, **counts)
        if self.crop and self.crop % 32:
            raise InputError(f"the crop must be a multiple of 32, not {self.crop}.")
        _ = self.parts  # which checks the rest

    @property
    def settings(self) -> dict[str, int | str]:
        """Those that the preset has, beside the batch."""
        names = "guide", "colours", "rehearsals", "width", "crop", "padding"
        return {name: value for name in names if (value := getattr(self, name)) is not None}

    @property
    def parts(self) -> Parts:
        """The networks, the batch sampler and the loss terms."""
        return changed(self.assemble(self.steps, **self.settings), self.changes)

    @property
    def needs_backbone(self) -> bool:
        """Whether a loss term reads a pretrained network's features."""
        return self.parts.features is not None

    def init(
        self,
        key: PRNGKeyArray,
        exemplar: ArrayLike,
        *,
        progression: ArrayLike | None = None,
        backbone: Backbone | None = None,
        constants: Constants | None = None,
    ) -> State:
        """The state before the first step.

        Args:
            progression: For `spade`, the exemplar's progression map, if it isn't to be estimated.
            backbone: For a model that needs one. The default is VGG-19.
            constants: Those of an earlier state, which then aren't computed again.
        """
        parts, pixels = self.parts, self.check_exemplar(exemplar, progression)
        if (values := values_of(pixels)) is not None and not opaque(values).all():
            # A generator would learn the seams of a rougher fill.
            pixels = unpack(inpaint(jax.random.key(0), values, ~opaque(values))).colour
        colour = jnp.asarray(without_alpha(Material(pixels, {})).colour, jnp.float32)
        key_constants, key_data, key_params = jax.random.split(checked_key(key), 3)
        if constants is None:
            constants = parts.precompute(key_constants, colour, progression)
            constants["exemplar"] = in_8_bits(colour)
        backbone = checked_backbone(backbone, "vgg19") if parts.features else None
        data = parts.sampler.prepare(key_data, colour, constants)
        if backbone and parts.features:
            data |= {"backbone": backbone, "features": parts.features(backbone, colour)}
        return _first_state(self, key_params, State(jnp.int32(0), {}, {}, {}, {}, constants, data))

    def step(
        self,
        key: PRNGKeyArray,
        state: State,
        *,
        axis_name: Hashable | None = None,
        mesh: Mesh | None = None,
    ) -> tuple[State, Losses]:
        """Update the generator and its discriminator on one batch, and give each loss term.

        Under `pmap`, give its `axis_name`; under `jit`, a `mesh`. The batch is then split between
        the devices, each of which must have the same key and state.
        """
        gradients, statistics, losses = self.gradients(key, state, axis_name=axis_name, mesh=mesh)
        params, optimiser = {}, {}
        for part, old in state.params.items():
            update = self.optimiser(part).update
            changes, optimiser[part] = update(gradients[part], state.optimiser[part], old)
            params[part] = optax.apply_updates(old, changes)
        kept = jnp.minimum(self.parts.averaging, state.step / (state.step + 20))
        average = optax.incremental_update(params["generator"], state.average, 1 - kept)
        return State(state.step + 1, params, statistics, optimiser, average, *state[5:]), losses

    def gradients(
        self,
        key: PRNGKeyArray,
        state: State,
        *,
        axis_name: Hashable | None = None,
        mesh: Mesh | None = None,
    ) -> tuple[dict[str, Tree], dict[str, Tree], Losses]:
        """A step's gradients, new batch statistics and losses, before any update."""
        batch, keys = self.examples(key, state, axis_name, mesh)
        key_dropout = jax.random.fold_in(key, self.batch)  # lower numbers are the examples'

        def mean(tree: Tree) -> Tree:
            return tree if axis_name is None else jax.lax.pmean(tree, axis_name)

        def total(params: dict[str, Tree]) -> tuple[Array, tuple[dict[str, Tree], Losses]]:
            forward, statistics = self._forward(params, state, batch, keys, key_dropout, axis_name)
            losses = {}
            for term in self.parts.terms:
                value = jnp.float32(0) if term.off else term.loss(forward)
                if term.first_statistics and not term.off:
                    value, running = value
                    statistics[term.name] = mean(running)
                losses[term.name] = term.weight * value
            # With the mean both inside and outside, `pmap` and `shard_map` give the same gradient.
            return mean(sum(losses.values())), (statistics, losses)

        gradients, (statistics, losses) = jax.grad(total, has_aux=True)(state.params)
        return mean(gradients), statistics, mean(losses)

    def sample(
        self,
        key: PRNGKeyArray,
        weights: Weights,
        shape: tuple[int, int],
        guide: ArrayLike | None = None,
    ) -> Float[Array, "h w c"]:
        """A picture of `shape`, which follows `guide` or else a random one."""
        shape = _checked_shape(shape)
        key_noise, key_guide = jax.random.split(checked_key(key))
        if guide is None:
            guide = self.parts.conditioning.random(key_guide, weights.constants, shape)
        return self.draw(self.noise(key_noise, shape), weights, shape, guide)

    def noise(self, key: PRNGKeyArray, shape: tuple[int, int]) -> Float[Array, "n m c"]:
        """What `draw` takes for a picture of `shape`."""
        return jax.random.normal(key, (*self.canvas(shape), self.parts.geometry.noise))

    def draw(
        self, noise: ArrayLike, weights: Weights, shape: tuple[int, int], guide: ArrayLike | None
    ) -> Float[Array, "h w c"]:
        """The picture for this noise and guide. A large one is painted in blocks."""
        shape, (_, read, resize) = _checked_shape(shape), self.parts.conditioning
        if jnp.shape(noise) != (wanted := (*self.canvas(shape), self.parts.geometry.noise)):
            raise InputError(
                f"noise for a result of shape {shape} has shape {wanted}, not {jnp.shape(noise)}. "
                "Make it with the generator's own noise()."
            )
        if resize is not None:
            sample = partial(self.sample, jax.random.key(0), weights)
            guide = resize(sample, weights.constants, guide, shape)
        return _draw(self, shape, noise, weights, read(weights.constants, guide, shape))

    def canvas(self, shape: tuple[int, int]) -> tuple[int, int]:
        """The rows and columns of the noise for a result of `shape`, which is checked."""
        return self.parts.geometry.canvas(_checked_shape(shape))

    def networks(self, constants: Constants) -> dict[str, nn.Module]:
        """The Flax modules, by the names that their parameters have in a `State`."""
        generator, discriminator = self.parts.generator(constants), self.parts.discriminator
        return {"generator": generator} | ({"critic": discriminator} if discriminator else {})

    def optimiser(self, part: str) -> optax.GradientTransformation:
        """That of the "generator" or the "critic"."""
        own = None if part == "generator" else self.parts.discriminator_optimiser
        return own or self.parts.optimiser

    def examples(
        self, key: PRNGKeyArray, state: State, axis_name: Hashable = None, mesh: Mesh | None = None
    ) -> tuple[Example, Array]:
        """This device's part of a batch, and a further key for each example."""
        numbers = share_of(self.batch, axis_name, mesh)
        keys = jax.vmap(lambda n: jax.random.split(jax.random.fold_in(key, n)))(numbers)
        cut = jax.vmap(self.parts.sampler.example, (0, None, 0))
        return cut(keys[:, 0], state, numbers), keys[:, 1]

    def check_exemplar(
        self, exemplar: ArrayLike, progression: ArrayLike | None, name: str = "the exemplar"
    ) -> Pixels:
        """The exemplar, unless the model can't learn from it and this progression map."""
        pixels = check_visible(exemplar, name)
        if min(pixels.shape[:2]) < (side := self.parts.smallest_exemplar):
            raise InputError(
                f"{name} is {pixels.shape[1]}x{len(pixels)}, and {self.name}'s {self.preset} "
                f"preset needs {side} pixels a side. Use a larger picture or a larger scale."
            )
        if progression is not None:
            if self.guide != "progression":
                raise InputError("only spade, guided by progression, takes a progression map.")
            check_guides(progression=(progression, progression))
        return pixels

    def _forward(
        self,
        params: dict[str, Tree],
        state: State,
        batch: Example,
        keys: Array,
        key_dropout: PRNGKeyArray,
        axis_name: Hashable,
    ) -> tuple[Forward, dict[str, Tree]]:
        networks, fixed = self.networks(state.constants), jax.lax.stop_gradient

        def run(part: str, params: Tree, *inputs: Tree) -> tuple[Tree, Tree]:
            network = networks[part]
            if hasattr(network, "axis_name"):
                network = network.clone(axis_name=axis_name)
            output, new = network.apply(
                {"params": params, "batch_stats": state.statistics[part]},
                *inputs,
                True,
                method=_method(self.parts, part),
                mutable="batch_stats",
                rngs={"dropout": key_dropout},
            )
            return output, new.get("batch_stats", {})

        def discriminate(params: Tree, images: Array, conditions: Tree) -> DiscriminatorOutput:
            return run("critic", params, images, conditions)[0]

        fake, own = run("generator", params["generator"], batch.inputs)
        images = self.parts.to_image(state.constants, fake)
        forward, statistics = Forward(state, batch, keys, fake, images), {"generator": own}
        if (d_params := params.get("critic")) is not None:
            d_real, statistics["critic"] = run("critic", d_params, batch.real, batch.real_condition)
            # XLA runs these two as one.
            d_fake = discriminate(d_params, fixed(fake), batch.condition)
            g_fake = discriminate(fixed(d_params), fake, batch.condition)
            forward = Forward(*forward[:5], d_params, discriminate, d_real, d_fake, g_fake)
        return forward, statistics


def in_8_bits(image: Pixels) -> Array:
    """As a generator keeps its exemplar."""
    return jnp.round(255 * image.clip(0, 1)).astype(jnp.uint8)


def _method(parts: Parts, part: str) -> Callable[..., Tree]:
    return parts.generate if part == "generator" else parts.discriminate


@partial(jax.jit, static_argnums=0)
def _first_state(model: Model, key: PRNGKeyArray, state: State) -> State:
    batch = jax.tree.map(lambda x: x[None], model.parts.sampler.example(key, state, state.step))
    inputs = {"generator": (batch.inputs,), "critic": (batch.real, batch.real_condition)}
    # With the default generator, compiling a draw for every layer takes five times as long.
    key = jax.random.wrap_key_data(jax.random.bits(key, (4,)), impl="rbg")
    variables = {
        part: network.init(
            jax.random.fold_in(key, len(part)),
            *inputs[part],
            False,
            method=_method(model.parts, part),
        )
        for part, network in model.networks(state.constants).items()
    }
    params = {part: tree["params"] for part, tree in variables.items()}
    statistics = {part: tree.get("batch_stats", {}) for part, tree in variables.items()}
    for term in model.parts.terms:
        if term.first_statistics and not term.off:
            statistics[term.name] = term.first_statistics(state.lessons)
    return state._replace(
        params=params,
        statistics=statistics,
        optimiser={
            part: _first_optimiser_state(model.optimiser(part), tree)
            for part, tree in params.items()
        },
        average=jax.tree.map(jnp.copy, params["generator"]),
    )


def _first_optimiser_state(optimiser: optax.GradientTransformation, params: Tree) -> Tree:
    state = optimiser.init(params)
    try:
        jax.eval_shape(optimiser.update, params, state, params)
    except TypeError as error:
        raise InputError(
            f"the optimiser needs more than gradients and parameters: {error}. "
            "Choose one that doesn't, such as optax.adamw."
        ) from error
    return state


@partial(jax.jit, static_argnums=(0, 1))
def _draw(model: Model, shape: Shape, noise: Array, weights: Weights, guide: Array | None) -> Array:
    parts, constants = model.parts, weights.constants
    variables = {"params": weights.params, "batch_stats": weights.statistics}
    run: Callable = partial(parts.generator(constants).apply, variables, method=parts.generate)

    def paint(window: Array) -> Array:
        return parts.to_image(constants, run(window[None], False)[0])

    inputs = parts.inputs(constants, noise, guide, shape)
    return jnp.clip(painted(paint, inputs, shape, parts.geometry), 0, 1)

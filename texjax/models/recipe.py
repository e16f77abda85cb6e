"""A training recipe: `init`, a pure `step` and `sample`, written once for every model.

A model is a frozen dataclass that names its networks, its training examples and its loss terms.
Both networks are updated at once, by the gradient of one sum of those terms.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import flax.linen as nn
import jax
import jax.numpy as jnp
import optax
from jax.custom_batching import sequential_vmap
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jaxtyping import Array, Float, Int, PRNGKeyArray

from texjax.arrays import Pixels, Shape, Tree
from texjax.errors import InputError
from texjax.models.canvas import Constants, Geometry, paint_in_blocks, wander, white_noise
from texjax.models.terms import Example, Forward, LossTerm, State, TrainingData, Weights
from texjax.networks.backbone import Backbone
from texjax.networks.layers import DiscriminatorOutput
from texjax.ops.driver import Driver
from texjax.ops.grids import read

Losses = dict[str, Array]  # each term's weighted value
ImageLoss = Callable[[Float[Array, "b h w c"]], Float[Array, ""]]


class Setup(NamedTuple):
    """What a model is prepared from."""

    exemplar: Float[Array, "h w c"]  # opaque, in 0..1
    progression: Float[Array, "H W 1"] | None = None  # the exemplar's, if it isn't to be estimated
    driver: Driver = Driver()


@dataclass(frozen=True)
class Conditioning:
    """What a generator follows, which here is nothing, and how that steers a fast preset."""

    pooling = 4  # cells that the sketcher compares a guide over
    pace, sway = 1.5, 0.25  # of a training guide's way over the exemplar's own, as in `wander`
    guided_loss = True  # whether the painter has the guided correspondence loss too
    modulated = False  # whether the guide modulates the painter
    conditional = False  # whether the discriminator is told the guide
    guide_noise = 0.5  # the error that is added to the guide of an aligned example
    first_stage = 0.0  # the share of the steps in which every example is aligned

    @property
    def kind(self) -> str | None:
        """Name what a guide is: "cooccurrence", "picture", "progression" or "orientation"."""
        return None

    def default(self, key: PRNGKeyArray, constants: Constants, shape: Shape) -> Array | None:
        """Return the guide for a result that is given none."""
        return None

    def copies(self, exemplar: Array) -> Float[Array, "copies h w c"]:
        """Return the pictures to learn from."""
        return exemplar[None]

    def measure(self, key: PRNGKeyArray, setup: Setup) -> tuple[Array, Constants]:
        """Return the encoded guide at every pixel of each copy, and what `encode` needs."""
        return setup.exemplar[None, :, :, :0], {}

    def encode(self, constants: Constants, guide: Pixels, shape: Shape) -> Array:
        """Turn a caller's guide into a map like those of `measure`."""
        return jnp.asarray(guide)

    def training_guide(self, key: PRNGKeyArray, guides: Array, shape: Shape) -> tuple[Array, Array]:
        """Draw a guide of `shape` cells, and give the places in `guides` that it was read at."""
        places = wander(key, guides.shape[1:], shape, self.pace, self.sway)
        return read(guides[0], places), places

    def weight(self, constants: Constants) -> float | Array:
        """Return how much following the guide counts in the sketcher, beside fitting together."""
        return 1.0

    def evenness(self, constants: Constants) -> float | Array:
        """Return the factor on the sketcher's potentials, which even out its use of patches."""
        return 1.0

    def terms(self, shared: tuple[LossTerm, ...]) -> tuple[LossTerm, ...]:
        """Return the fast preset's loss terms, given those that every conditioning has."""
        return shared


@dataclass(frozen=True, kw_only=True)
class Recipe(ABC):
    """A kind of generator and how it is trained. It holds no arrays, so `jit` can hash it."""

    conditioning: Conditioning = Conditioning()
    steps: int  # the default, which the rate's decay is laid out for
    batch: int  # over all devices
    largest_exemplar: int  # the side of the area that `train` shrinks a larger one to
    averaging: float = 0.0  # the decay of the generator's running average
    # A caller's changes
    own_optimiser: optax.GradientTransformation | None = None
    loss_weights: tuple[tuple[str, float | Array], ...] = ()
    extra_terms: tuple[tuple[str, ImageLoss], ...] = ()

    # What a model defines

    @property
    @abstractmethod
    def geometry(self) -> Geometry:
        """Say how the generator's input lies over its result."""

    @property
    @abstractmethod
    def smallest_exemplar(self) -> int:
        """Give the side of the smallest exemplar that it can learn from."""

    @abstractmethod
    def networks(self, constants: Constants) -> dict[str, nn.Module]:
        """Build the Flax modules: a "generator", and any discriminator as "critic"."""

    @abstractmethod
    def preset_terms(self) -> tuple[LossTerm, ...]:
        """List the loss terms, without a caller's changes."""

    @abstractmethod
    def preset_optimiser(self, part: str) -> optax.GradientTransformation:
        """Build a network's optimiser, for a caller who has none."""

    @abstractmethod
    def precompute(self, key: PRNGKeyArray, setup: Setup) -> Constants:
        """Compute all that sampling needs to know of the exemplar."""

    @abstractmethod
    def example(self, key: PRNGKeyArray, state: State, number: Array) -> Example:
        """Cut the example that has this number in its batch."""

    @abstractmethod
    def inputs(self, constants: Constants, noise: Array, guide: Array, shape: Shape) -> Array:
        """Lay out the generator's cells for a result, from noise and an encoded guide."""

    @abstractmethod
    def to_image(self, constants: Constants, fake: Array) -> Array:
        """Take the generator's output to 0..1."""

    def prepare(self, key: PRNGKeyArray, setup: Setup, constants: Constants) -> TrainingData:
        """Make what examples are cut from."""
        return {}

    def encode(self, constants: Constants, guide: Pixels, shape: Shape) -> Array:
        """Turn a caller's guide into the map that `inputs` takes."""
        return self.conditioning.encode(constants, guide, shape)

    def features(self, backbone: Backbone, exemplar: Array) -> dict[str, Array]:
        """Compute what to keep of the exemplar's features, if a term needs a backbone."""
        return {}

    def shared(self, forward: Forward) -> Tree:
        """Work out once what several terms read."""
        return None

    def generate(self, network: nn.Module, cells: Array, train: bool) -> Array:
        """Call the generator."""
        return network(cells)

    def discriminate(
        self, network: nn.Module, images: Array, condition: Tree, train: bool
    ) -> DiscriminatorOutput:
        """Call the discriminator."""
        return network(images, condition)

    # What every model then has

    @property
    def terms(self) -> tuple[LossTerm, ...]:
        """List the loss terms, with a caller's own terms and weights."""
        extra = (LossTerm(name, 1.0, partial(_extra, name, f)) for name, f in self.extra_terms)
        factors, terms = dict(self.loss_weights), (*self.preset_terms(), *extra)
        return tuple(t._replace(weight=t.weight * factors.get(t.name, 1)) for t in terms)

    @property
    def needs_backbone(self) -> bool:
        """Say whether a loss term reads a pretrained network's features."""
        return any(term.needs_backbone and not term.off for term in self.terms)

    def optimiser(self, part: str) -> optax.GradientTransformation:
        """Return the optimiser of the "generator" or of the "critic"."""
        return self.own_optimiser or self.preset_optimiser(part)

    def init(
        self,
        key: PRNGKeyArray,
        setup: Setup,
        backbone: Backbone | None = None,
        constants: Constants | None = None,
    ) -> State:
        """Return the state before the first step. Any `constants` are not computed again."""
        key_constants, key_data, key_params = jax.random.split(key, 3)
        if constants is None:
            constants = self.precompute(key_constants, setup)
            constants["exemplar"] = in_8_bits(setup.exemplar)
        data = self.prepare(key_data, setup, constants)
        if backbone is not None:
            data |= {"backbone": backbone, "features": self.features(backbone, setup.exemplar)}
        return _first_state(self, key_params, State(jnp.int32(0), {}, {}, {}, {}, constants, data))

    def step(
        self, key: PRNGKeyArray, state: State, axis_name: Hashable = None, mesh: Mesh | None = None
    ) -> tuple[State, Losses]:
        """Update the generator and its discriminator on one batch, and give each loss term."""
        gradients, statistics, losses = self.gradients(key, state, axis_name, mesh)
        params, optimiser = {}, {}
        for part, old in state.params.items():
            update = self.optimiser(part).update
            changes, optimiser[part] = update(gradients[part], state.optimiser[part], old)
            params[part] = optax.apply_updates(old, changes)
        kept = jnp.minimum(self.averaging, state.step / (state.step + 20))
        average = optax.incremental_update(params["generator"], state.average, 1 - kept)
        return State(state.step + 1, params, statistics, optimiser, average, *state[5:]), losses

    def gradients(
        self, key: PRNGKeyArray, state: State, axis_name: Hashable = None, mesh: Mesh | None = None
    ) -> tuple[dict[str, Tree], dict[str, Tree], Losses]:
        """Compute a step's gradients, new batch statistics and losses, before any update."""
        batch, keys = self.examples(key, state, axis_name, mesh)
        key_dropout = jax.random.fold_in(key, self.batch)  # lower numbers are the examples'

        def mean(tree: Tree) -> Tree:
            return tree if axis_name is None else jax.lax.pmean(tree, axis_name)

        def total(params: dict[str, Tree]) -> tuple[Array, tuple[dict[str, Tree], Losses]]:
            forward, statistics = self._forward(params, state, batch, keys, key_dropout, axis_name)
            losses = {}
            for term in self.terms:
                value = jnp.float32(0) if term.off else term.loss(forward)
                if term.first_statistics and not term.off:
                    value, running = value
                    statistics[term.name] = mean(running)
                losses[term.name] = term.weight * value
            # With the mean both inside and outside, `pmap` and `shard_map` give the same gradient.
            return mean(sum(losses.values())), (statistics, losses)

        gradients, (statistics, losses) = jax.grad(total, has_aux=True)(state.params)
        return mean(gradients), statistics, mean(losses)

    def examples(
        self, key: PRNGKeyArray, state: State, axis_name: Hashable = None, mesh: Mesh | None = None
    ) -> tuple[Example, Array]:
        """Cut this device's part of a batch, and make a further key for each example."""
        numbers = share_of(self.batch, axis_name, mesh)
        keys = jax.vmap(lambda n: jax.random.split(jax.random.fold_in(key, n)))(numbers)
        return jax.vmap(self.example, (0, None, 0))(keys[:, 0], state, numbers), keys[:, 1]

    def sample(
        self, key: PRNGKeyArray, weights: Weights, shape: Shape, guide: Pixels | None = None
    ) -> Float[Array, "h w c"]:
        """Make a picture of `shape`, which follows `guide` or else the conditioning's default."""
        key_noise, key_guide = jax.random.split(key)
        if guide is None:
            guide = self.conditioning.default(key_guide, weights.constants, shape)
        return self.draw(self.noise(key_noise, shape), weights, shape, guide)

    def noise(self, key: PRNGKeyArray, shape: Shape) -> Float[Array, "n m c"]:
        """Draw what `draw` takes for a picture of `shape`."""
        return white_noise(key, *self.geometry.canvas(shape), self.geometry.noise)

    def draw(
        self, noise: Array, weights: Weights, shape: Shape, guide: Pixels | None
    ) -> Float[Array, "h w c"]:
        """Paint the picture for this noise and guide, in blocks if it is large."""
        encoded = noise[..., :0] if guide is None else self.encode(weights.constants, guide, shape)
        return _draw(self, shape, noise, weights, encoded)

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
                method=self.generate if part == "generator" else self.discriminate,
                mutable="batch_stats",
                rngs={"dropout": key_dropout, "params": key_dropout},  # Flax's default stream
            )
            return output, new.get("batch_stats", {})

        def discriminate(params: Tree, images: Array, conditions: Tree) -> DiscriminatorOutput:
            return run("critic", params, images, conditions)[0]

        fake, own = run("generator", params["generator"], batch.inputs)
        images = self.to_image(state.constants, fake)
        forward, statistics = Forward(state, batch, keys, fake, images), {"generator": own}
        if (d_params := params.get("critic")) is not None:
            d_real, statistics["critic"] = run("critic", d_params, batch.real, batch.real_condition)
            # XLA runs these two as one.
            d_fake = discriminate(d_params, fixed(fake), batch.condition)
            g_fake = discriminate(fixed(d_params), fake, batch.condition)
            forward = Forward(*forward[:5], d_params, discriminate, d_real, d_fake, g_fake)
        return forward._replace(shared=self.shared(forward)), statistics


def in_8_bits(image: Pixels) -> Array:
    """Round a picture as a generator keeps its exemplar."""
    return jnp.round(255 * image.clip(0, 1)).astype(jnp.uint8)


def on_images(name: str, loss: ImageLoss, images: Array) -> Float[Array, ""]:
    """Evaluate a caller's term, which must give one number."""
    value: object = loss(images)
    if value is None or (shape := getattr(value, "shape", ())) != ():
        found = "None" if value is None else f"shape {shape}"
        raise InputError(f"the term {name} gives {found}. Return one number, such as a mean.")
    return jnp.asarray(value, jnp.float32)


def share_of(batch: int, axis_name: Hashable, mesh: Mesh | None) -> Int[Array, " n"]:
    """Number the examples that this device makes. All that follows is split as they are."""
    if axis_name is not None and mesh is not None:
        raise InputError("give axis_name under pmap, or mesh under jit, but not both.")
    devices = jax.lax.axis_size(axis_name) if axis_name is not None else mesh.size if mesh else 1
    if batch % devices:
        raise InputError(
            f"a batch of {batch} can't be split between {devices} devices. "
            "Use a number of devices that divides it."
        )
    numbers = jnp.arange(batch)
    if axis_name is not None:
        return numbers.reshape(devices, -1)[jax.lax.axis_index(axis_name)]
    split = mesh and NamedSharding(mesh, PartitionSpec(mesh.axis_names))
    return numbers if split is None else jax.lax.with_sharding_constraint(numbers, split)


def _extra(name: str, loss: ImageLoss, forward: Forward) -> Array:
    return on_images(name, loss, forward.images)


@partial(jax.jit, static_argnums=0)
def _first_state(recipe: Recipe, key: PRNGKeyArray, state: State) -> State:
    batch = jax.tree.map(lambda x: x[None], recipe.example(key, state, state.step))
    inputs = {"generator": (batch.inputs,), "critic": (batch.real, batch.real_condition)}
    params, statistics, optimiser = {}, {}, {}
    for part, network in recipe.networks(state.constants).items():
        method = recipe.generate if part == "generator" else recipe.discriminate
        initialise = sequential_vmap(partial(_variables, network, method, len(part)))
        tree = initialise(jax.random.bits(key, (4,), jnp.uint32), inputs[part])
        params[part], statistics[part] = tree.get("params", {}), tree.get("batch_stats", {})
        optimiser[part] = _first_optimiser_state(recipe.optimiser(part), params[part])
    for term in recipe.terms:
        if term.first_statistics and not term.off:
            statistics[term.name] = term.first_statistics(state.data)
    average = jax.tree.map(jnp.copy, params["generator"])
    return State(state.step, params, statistics, optimiser, average, *state[5:])


def _variables(
    network: nn.Module, method: Callable, number: int, bits: Array, inputs: Tree
) -> Tree:
    """Draw by the "rbg" generator, which compiles five times as fast, and must not be batched."""
    key = jax.random.fold_in(jax.random.wrap_key_data(bits, impl="rbg"), number)
    return network.init(key, *inputs, False, method=method)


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
def _draw(recipe: Recipe, shape: Shape, noise: Array, weights: Weights, guide: Array) -> Array:
    constants, network = weights.constants, recipe.networks(weights.constants)["generator"]
    variables = {"params": weights.params, "batch_stats": weights.statistics}
    run: Callable = partial(
        network.apply, variables, rngs=jax.random.key(0), method=recipe.generate
    )

    def paint(window: Array) -> Array:
        return recipe.to_image(constants, run(window[None], False)[0])

    inputs = recipe.inputs(constants, noise, guide, shape)
    return jnp.clip(paint_in_blocks(paint, inputs, shape, recipe.geometry), 0, 1)

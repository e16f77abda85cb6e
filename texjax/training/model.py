"""What every model is: an `init`, a pure `step` and a `sample`, around the parts that differ."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import partial
from typing import Any, ClassVar, NamedTuple

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax.sharding import Mesh
from jaxtyping import Array, Float

from texjax.errors import InputError
from texjax.inputs.materials import Material
from texjax.inputs.numbers import check_counts
from texjax.inputs.pictures import check_visible
from texjax.inputs.sizes import checked_shape
from texjax.io.weights import checked_backbone
from texjax.networks.backbone import Backbone
from texjax.networks.layers import Training, Verdict
from texjax.ops.pyramid import resize
from texjax.runtime.devices import share_of
from texjax.runtime.keys import checked_key
from texjax.synthesis.exemplars import without_alpha
from texjax.training import blocks

_LARGEST_RESULT = 8192  # the side of its area

Tree = Any
Terms = dict[str, Array]


class Weights(NamedTuple):
    """All that sampling needs."""

    params: Tree
    statistics: Tree  # of any batch norms
    constants: dict[str, Any]  # measured from the exemplar, once


class State(NamedTuple):
    """A training run between two steps. The trees have a "generator", and most a "critic"."""

    step: Any
    params: dict[str, Tree]
    statistics: dict[str, Tree]
    optimiser: dict[str, Tree]
    average: Tree  # of the generator's parameters over recent steps
    constants: dict[str, Any]
    lessons: dict[str, Any]  # what examples are cut from, and any backbone; made anew on resuming

    @property
    def weights(self) -> Weights:
        return Weights(self.average, self.statistics["generator"], self.constants)


class Example(NamedTuple):
    inputs: Array  # the generator's
    real: Array  # a crop of the exemplar, in the networks' range
    condition: Any = None  # what the critic is told with the generator's picture
    real_condition: Any = None
    aligned: Any = None  # 1 where the generator is to reproduce `real`, and otherwise 0


@dataclass(frozen=True)
class Model(ABC):
    """A kind of generator and how it is trained. Get one from `make_model`.

    It holds no arrays, so its methods can be given to `jit`, `vmap` and `pmap` as they are.
    """

    batch: int = 4  # over all devices

    name: ClassVar[str]
    preset: ClassVar[str]
    steps: ClassVar[int]  # the default, which the rate's decay is laid out for
    largest_exemplar: ClassVar[int]  # the side of the area that `train` shrinks a larger one to
    needs_backbone: ClassVar[bool] = False
    averaging: ClassVar[float] = 0.0
    cell: ClassVar[int]  # pixels of a result for each place in the generator's input
    halo: ClassVar[int]  # cells, on each side, that a pixel depends on
    margin: ClassVar[int]  # cells that noise and guides have on each side of a result
    side_multiple: ClassVar[int] = 1  # of their sides

    def __post_init__(self) -> None:
        check_counts(**{name: n for name, n in vars(self).items() if name != "guide"})
        if getattr(self, "crop", 32) % 32:
            raise InputError(f"the crop must be a multiple of 32, not {vars(self)['crop']}.")

    def init(
        self,
        key: Any,
        exemplar: Any,
        *,
        progression: Any = None,
        backbone: Backbone | None = None,
        constants: dict[str, Any] | None = None,
    ) -> State:
        """The state before the first step.

        Args:
            progression: For `spade`, the exemplar's progression map, if it isn't to be estimated.
            backbone: For a model that needs one. The default is VGG-19.
            constants: Those of an earlier state, which then aren't measured again.
        """
        self.check_exemplar(exemplar, progression)
        exemplar = without_alpha(Material(exemplar, {})).colour.astype(jnp.float32)
        surveying, cutting, drawing = jax.random.split(checked_key(key), 3)
        if constants is None:
            constants = {"exemplar": jnp.round(255 * exemplar.clip(0, 1)).astype(jnp.uint8)}
            constants |= self.survey(surveying, exemplar, progression)
        backbone = checked_backbone(backbone, "vgg19") if self.needs_backbone else None
        lessons = self.lessons(cutting, exemplar, constants, backbone) | {"backbone": backbone}
        return _first_state(self, drawing, State(jnp.int32(0), {}, {}, {}, {}, constants, lessons))

    def step(
        self, key: Any, state: State, *, axis_name: Any = None, mesh: Mesh | None = None
    ) -> tuple[State, Terms]:
        """Update the generator and its critic on one batch, and give each term of their losses.

        Under `pmap`, give its `axis_name`; under `jit`, a `mesh`. The batch is then split between
        the devices, each of which must have the same key and state.
        """
        gradients, statistics, terms = self.gradients(key, state, axis_name=axis_name, mesh=mesh)
        params, optimiser = {}, {}
        for part, old in state.params.items():
            changes, optimiser[part] = self.optimiser(part).update(
                gradients[part], state.optimiser[part]
            )
            params[part] = optax.apply_updates(old, changes)
        kept = jnp.minimum(self.averaging, state.step / (state.step + 20))
        average = optax.incremental_update(params["generator"], state.average, 1 - kept)
        return State(state.step + 1, params, statistics, optimiser, average, *state[5:]), terms

    def gradients(
        self, key: Any, state: State, *, axis_name: Any = None, mesh: Mesh | None = None
    ) -> tuple[dict[str, Tree], dict[str, Tree], Terms]:
        """A step's gradients, new batch statistics and losses, before any update."""
        batch, keys = self.examples(key, state, axis_name, mesh)

        def mean(tree: Tree) -> Tree:
            return tree if axis_name is None else jax.lax.pmean(tree, axis_name)

        def total(params: dict[str, Tree]) -> tuple[Array, tuple[dict[str, Tree], Terms]]:
            statistics, terms = self._play(params, state, batch, Training(keys, axis_name))
            # With the mean both inside and outside, `pmap` and `shard_map` give the same gradient.
            return mean(sum(terms.values())), (statistics, terms)

        gradients, (statistics, terms) = jax.grad(total, has_aux=True)(state.params)
        return mean(gradients), statistics, mean(terms)

    def sample(self, key: Any, weights: Weights, shape: Any, guide: Any = None) -> Array:
        """A picture of `shape`, which follows `guide` or else a random one."""
        shape = checked_shape(shape, _LARGEST_RESULT, "a generator")
        noise, luck = jax.random.split(checked_key(key))
        guide = self.random_guide(luck, weights.constants, shape) if guide is None else guide
        return self.draw(self.noise(noise, shape), weights, shape, guide)

    def noise(self, key: Any, shape: Any) -> Float[Array, "n m c"]:
        return jax.random.normal(key, (*self.canvas(shape), self.noise_channels))

    def draw(self, noise: Any, weights: Weights, shape: Any, guide: Any) -> Float[Array, "h w c"]:
        """The picture for this noise and guide. A large one is painted in blocks."""
        shape = checked_shape(shape, _LARGEST_RESULT, "a generator")
        if jnp.shape(noise) != (wanted := (*self.canvas(shape), self.noise_channels)):
            raise InputError(
                f"noise for a result of shape {shape} has shape {wanted}, not {jnp.shape(noise)}. "
                "Make it with the generator's own noise()."
            )
        return _draw(self, shape, noise, weights, self.read_guide(weights.constants, guide, shape))

    def examples(
        self, key: Any, state: State, axis_name: Any = None, mesh: Mesh | None = None
    ) -> tuple[Example, Any]:
        """This device's part of a batch, and a further key for each example."""
        numbers = share_of(self.batch, axis_name, mesh)
        keys = jax.vmap(lambda n: jax.random.split(jax.random.fold_in(key, n)))(numbers)
        return jax.vmap(partial(self.example, state))(keys[:, 0], numbers), keys[:, 1]

    def check_exemplar(self, exemplar: Any, progression: Any, name: str = "the exemplar") -> None:
        check_visible(exemplar, name)
        if min(exemplar.shape[:2]) < (side := self.smallest_exemplar):
            raise InputError(
                f"{name} is {exemplar.shape[1]}x{len(exemplar)}, and {self.name}'s {self.preset} "
                f"preset needs {side} pixels a side. Use a larger picture or a "
                "larger scale."
            )
        if progression is not None and getattr(self, "guide", None) != "progression":
            raise InputError("only spade, guided by progression, takes a progression map.")

    def canvas(self, shape: Any) -> tuple[int, int]:
        """In cells, the size of the noise for a result of `shape`."""
        sides = checked_shape(shape, _LARGEST_RESULT, "a generator")
        rows, columns = (
            math.ceil((math.ceil(side / self.cell) + 2 * self.margin) / self.side_multiple)
            for side in sides
        )
        return rows * self.side_multiple, columns * self.side_multiple

    def spread(self, guide: Array, shape: tuple[int, int], detail: int = 1) -> Array:
        """A map stretched over a result, at `detail` places a cell, and on into the margins."""
        rows, columns = (math.ceil(side * detail / self.cell) for side in shape)
        before, sides = self.margin * detail, detail * np.array(self.canvas(shape))
        after = sides - before - (rows, columns)
        padding = (before, after[0]), (before, after[1]), (0, 0)
        return jnp.pad(resize(guide, (rows, columns)), padding, "edge")

    # What follows is each model's own.

    @property
    def smallest_exemplar(self) -> int:
        return int(getattr(self, "crop", 64))

    @property
    @abstractmethod
    def noise_channels(self) -> int: ...

    @abstractmethod
    def networks(self, constants: dict[str, Any]) -> dict[str, nn.Module]: ...

    @abstractmethod
    def optimiser(self, part: str) -> optax.GradientTransformation: ...

    def survey(self, key: Any, exemplar: Array, progression: Any) -> dict[str, Any]:
        """The constants."""
        return {}

    def lessons(
        self, key: Any, exemplar: Array, constants: dict[str, Any], backbone: Any
    ) -> dict[str, Any]:
        return {"pixels": 2 * exemplar - 1}

    @abstractmethod
    def example(self, state: State, key: Any, number: Any) -> Example:
        """One of a batch."""

    @abstractmethod
    def own_terms(self, state: State, batch: Example, made: Array) -> Terms:
        """The generator's losses, beside the critic's verdict. Each is a mean over the batch."""

    def contest(self, batch: Example, real: Verdict, caught: Verdict, fooled: Verdict) -> Terms:
        """The critic's loss, from `real` and `caught`, and the generator's, from `fooled`."""
        return {
            "critic": mean_of(nn.softplus, real, -1) + mean_of(nn.softplus, caught),
            "adversarial": mean_of(nn.softplus, fooled, -1),
        }

    def penalties(
        self, state: State, judge: Any, params: Tree, batch: Example, made: Array, keys: Any
    ) -> Terms:
        """Further terms for the critic, whose verdict is `judge(params, images, conditions)`."""
        return {}

    def random_guide(self, key: Any, constants: dict[str, Any], shape: tuple[int, int]) -> Any:
        return None

    def read_guide(self, constants: dict[str, Any], guide: Any, shape: tuple[int, int]) -> Any:
        """Check what a caller gave, and make it into what `inputs` takes."""
        if guide is not None:
            raise InputError(f"a {self.name} generator takes no input. Leave it out.")

    def inputs(self, constants: dict[str, Any], noise: Array, guide: Any, shape: Any) -> Array:
        """The generator's, over the whole canvas."""
        return noise

    def to_image(self, constants: dict[str, Any], made: Array) -> Array:
        """From the networks' range to 0..1."""
        return (made + 1) / 2

    def _play(
        self, params: dict[str, Tree], state: State, batch: Example, training: Training
    ) -> tuple[dict[str, Tree], Terms]:
        """One sum holds both sides' losses, as each sees the other's part as a constant."""
        networks, fixed = self.networks(state.constants), jax.lax.stop_gradient

        def run(part: str, params: Tree, *inputs: Any) -> tuple[Any, Tree]:
            variables = {"params": params, "batch_stats": state.statistics[part]}
            output, new = networks[part].apply(variables, *inputs, training, mutable="batch_stats")
            return output, new.get("batch_stats", {})

        def judge(params: Tree, images: Array, conditions: Any) -> Verdict:
            return run("critic", params, images, conditions)[0]

        made, own = run("generator", params["generator"], batch.inputs)
        statistics, terms = {"generator": own}, self.own_terms(state, batch, made)
        if (critic := params.get("critic")) is not None:
            real, statistics["critic"] = run("critic", critic, batch.real, batch.real_condition)
            # XLA runs these two as one.
            caught = judge(critic, fixed(made), batch.condition)
            fooled = judge(fixed(critic), made, batch.condition)
            terms |= self.contest(batch, real, caught, fooled)
            terms |= self.penalties(state, judge, critic, batch, fixed(made), training.keys)
        return statistics, terms


def mean_of(function: Any, verdict: Verdict, sign: int = 1) -> Float[Array, ""]:
    return jnp.mean(jnp.stack([jnp.mean(function(sign * scores)) for scores in verdict.scores]))


def occasionally(step: Any, period: int, loss: Any, argument: Tree) -> Float[Array, ""]:
    """`period * loss(argument)` on one step in `period`, and 0 at no cost on the others."""
    fixed = jax.lax.stop_gradient(argument)
    value, gradient = jax.lax.cond(
        step % period == 0,
        jax.value_and_grad(loss),
        lambda tree: (jnp.float32(0), optax.tree.zeros_like(tree)),
        fixed,
    )
    return period * (value + optax.tree.vdot(gradient, optax.tree.sub(argument, fixed)))


@partial(jax.jit, static_argnums=0)
def _first_state(model: Model, key: Any, state: State) -> State:
    batch = jax.tree.map(lambda x: x[None], model.example(state, key, 0))
    inputs = {"generator": (batch.inputs,), "critic": (batch.real, batch.real_condition)}
    # With the default generator, compiling a draw for every layer takes five times as long.
    key = jax.random.wrap_key_data(jax.random.bits(key, (4,)), impl="rbg")
    variables = {
        part: network.init(jax.random.fold_in(key, len(part)), *inputs[part])
        for part, network in model.networks(state.constants).items()
    }
    params = {part: tree["params"] for part, tree in variables.items()}
    return state._replace(
        params=params,
        statistics={part: tree.get("batch_stats", {}) for part, tree in variables.items()},
        optimiser={part: model.optimiser(part).init(tree) for part, tree in params.items()},
        average=jax.tree.map(jnp.copy, params["generator"]),
    )


@partial(jax.jit, static_argnums=(0, 1))
def _draw(
    model: Model, shape: tuple[int, int], noise: Array, weights: Weights, guide: Any
) -> Array:
    network = model.networks(weights.constants)["generator"]
    variables = {"params": weights.params, "batch_stats": weights.statistics}

    def paint(window: Array) -> Array:
        return model.to_image(weights.constants, network.apply(variables, window[None])[0])

    extra = model.margin - model.halo
    inputs = model.inputs(weights.constants, noise, guide, shape)[extra:, extra:]
    return jnp.clip(blocks.painted(paint, inputs, shape, model.cell, model.halo), 0, 1)

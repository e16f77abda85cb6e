"""Making a method with settings of one's own, and running any method on a checked request."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import fields, replace
from functools import partial
from itertools import pairwise
from types import MappingProxyType
from typing import TYPE_CHECKING, Literal, NamedTuple, cast

import jax.numpy as jnp
import numpy as np
from jax.tree_util import register_dataclass
from jax.typing import DTypeLike
from jaxtyping import Array, ArrayLike, PRNGKeyArray

from texjax.arrays import Pixels
from texjax.errors import InputError, check_choice, check_counts, checked_mapping
from texjax.inputs.guides import check_guides
from texjax.inputs.masks import check_exclude
from texjax.inputs.materials import Material, MaterialOptions, unpack
from texjax.inputs.methods import (
    MEMORY,
    METHODS,
    Neural,
    Own,
    Patch,
    Settings,
    as_method,
    check_preset,
)
from texjax.inputs.pictures import check_picture, in_channels_of
from texjax.inputs.ranges import from_unit, to_unit
from texjax.inputs.requests import Grid, Options, Tile, check_request
from texjax.inputs.tracing import either, values_of
from texjax.io.weights import checked_backbone
from texjax.ops.driver import Driver
from texjax.ops.pyramid import resize
from texjax.patch.field import NearestNeighbourField, Result
from texjax.patch.laying import lay
from texjax.runtime.keys import checked_key, independent
from texjax.runtime.progress import Progress
from texjax.runtime.stepwise import driver_for
from texjax.synthesis.exemplars import Prepared, prepare
from texjax.synthesis.losses import checked_choice, checked_layers, checked_number, checked_weights

if TYPE_CHECKING:  # These import Flax and optax, which patch synthesis must not wait for.
    import optax

    from texjax.networks.backbone import Backbone
    from texjax.neural.objective import Term
    from texjax.neural.optimiser import Level, Optimiser
    from texjax.neural.problem import History, Problem
    from texjax.neural.texture_loss import Statistic


class Method(Settings):
    """A way to synthesise, with its settings. Get one from `make_method`.

    It is a frozen dataclass, and a pytree whose real numbers are leaves, so `vmap` over a weight
    runs a whole ablation as one program. It has a `name`, a `preset` and an attribute for each
    setting. One that the method doesn't take is None, or empty.
    """

    terms: tuple[str, ...] = ()
    steps = layers = optimiser = dtype = occurrence = patch_size = stride = bandwidth = None
    scales: tuple[float, ...] = ()
    loss_weights: Mapping[str, float | Array] = MappingProxyType({})
    extra_terms: "Mapping[str, Term]" = MappingProxyType({})

    @independent
    def run(
        self,
        key: PRNGKeyArray,
        exemplar: ArrayLike | Sequence[ArrayLike] | Material,
        shape: tuple[int, int] | None = None,
        *,
        backbone: "Backbone | None" = None,
        start: ArrayLike | None = None,
        tile: Tile = False,
        scale: float | None = None,
        labels: Sequence[ArrayLike] | None = None,
        progression: tuple[ArrayLike | Literal["auto"], ArrayLike] | None = None,
        orientation: ArrayLike | None = None,
        flips: bool = False,
        rotations: int | None = None,
        memory: float = MEMORY,
        alpha: str = "transparency",
        map_kinds: Mapping[str, str] | None = None,
        keep_colours: bool = False,
        grid: Grid = None,
        exclude: ArrayLike | None = None,
        snapshots: int | None = None,
        progress: Progress | None = None,
    ) -> tuple[Array | Material, dict[str, Array]]:
        """Return what `synthesize` does, and the history: each term's value at every step, by name.

        A value has the preset's weight and not the factor in `loss_weights`, so a term that is
        switched off is still measured. It is 0 at a step where the term is not in force.

        Args:
            start: An image to begin from, in place of the method's own. It is resized to the
                first of the `scales`.
            snapshots: How many pictures to keep on the way, at about even steps, as the history's
                "images". All have the result's shape, and the last is the result.
        """
        guides = check_guides(labels, progression, orientation, flips, rotations)
        material = MaterialOptions(alpha, map_kinds, keep_colours)
        method = as_method(self, self.preset, None, backbone)
        excluded = check_exclude(exclude, exemplar)
        options = Options(method, scale, guides, tile, memory, material, grid, excluded)
        request = check_request(exemplar, shape, options)
        if snapshots is not None:
            check_counts(snapshots=snapshots)
        prepared = prepare(exemplar, request)
        result, history = _run(key, prepared, backbone, progress, start, snapshots or 0)
        values = {name: _values(name, history) for name in self.loss_weights}
        if snapshots:
            values["images"] = _snapshots(history, prepared, unpack(result).colour, snapshots)
        return result, values

    def levels(
        self,
        exemplar: ArrayLike | Sequence[ArrayLike],
        shape: tuple[int, int],
        *,
        backbone: "Backbone | None" = None,
        tile: bool = False,
        scale: float | None = None,
        labels: Sequence[ArrayLike] | None = None,
        progression: tuple[ArrayLike | Literal["auto"], ArrayLike] | None = None,
        orientation: ArrayLike | None = None,
        flips: bool = False,
        rotations: int | None = None,
    ) -> "list[Level]":
        """Return the method's losses from coarse to fine, for `optimise` or a loop of one's own.

        They leave out what `run` does around them: its start, deepcorr's margin, the redrawing and
        the Gram terms of guided's fast preset, and blocks.
        """
        if not isinstance(self, Neural):
            raise InputError("the patch method has no levels. Choose gram, deepcorr or guided.")
        if isinstance(tile, str):
            raise InputError("a strip has no levels, since its start keeps its order. Use run.")
        guides = check_guides(labels, progression, orientation, flips, rotations)
        options = Options(self, scale, guides, bool(tile), 1e6)
        request = check_request(exemplar, shape, options)
        problem = pose(self, prepare(exemplar, request), backbone)
        scales = self.solver().scales(problem)
        return [problem.level(each, window) for each in scales for window in problem.windows(each)]

    def __reduce__(self) -> tuple[Callable[[], "Method"], tuple[()]]:
        """Pickle it by its settings, since its class has no name to be imported by."""
        given = {name: value for name, value in vars(self).items() if value is not None}
        if statistics := given.pop("statistics", ()):
            given["extra_terms"] = given["extra_terms"] | dict(statistics)
        return partial(make_method, self.name, **given), ()


# The dataclasses can't import JAX, so it is here that each gains `run` and becomes a pytree.
_METHODS: dict[str, type[Method]] = {
    name: register_dataclass(type(settings.__name__, (Method, settings), {}))
    for name, settings in (METHODS | {Own.name: Own}).items()
}


def run_request(
    key: PRNGKeyArray,
    prepared: Prepared,
    backbone: object = None,
    progress: Progress | None = None,
) -> Array | Material:
    """Make the texture that a checked request asks for, from its prepared exemplar."""
    return _run(key, prepared, backbone, progress, None)[0]


def _run(
    key: PRNGKeyArray,
    prepared: Prepared,
    backbone: object,
    progress: Progress | None,
    start: ArrayLike | None,
    snapshots: int = 0,
) -> "tuple[Array | Material, History]":
    key, request, driver = checked_key(key), prepared.request, driver_for(progress)
    exemplar = prepared.exemplar
    if not isinstance(method := request.options.method, Neural):
        if start is not None or snapshots:
            raise InputError("the patch method takes no start or snapshots. Choose guided.")
        return copy_pieces(key, prepared, driver).result, []
    problem = pose(method, prepared, backbone)._replace(snapshots=snapshots)
    if start is not None:
        first = check_picture(start, "the start", any_range=True)
        first = to_unit(first, prepared.working.colour_range)
        image = jnp.asarray(in_channels_of(first, exemplar.pixels, "the start"), jnp.float32)
        image = resize(image, request.shape)
        problem = problem._replace(start=prepared.strip.target(image) if prepared.strip else image)
    result, history = method.solver().solve(problem, key, driver)
    return prepared.finish(result), history


class Copied(NamedTuple):
    """A result of the patch method, and what tiles that are to meet it must know of it."""

    result: Array | Material
    offsets: Array | None  # of its field, if it was quilted
    laid: Pixels  # whether it is of whole elements


def copy_pieces(
    key: PRNGKeyArray, prepared: Prepared, driver: Driver, key_border: PRNGKeyArray | None = None
) -> Copied:
    """Run the patch method: lay whole elements if there are any, and otherwise quilt.

    Laid tiles that have the same `key_border` meet each other.
    """
    exemplar, canvas, courses = prepared.exemplar, prepared.canvas, prepared.courses
    method, offsets = cast(Patch, prepared.request.options.method), None

    def quilted() -> Array | Material:
        nonlocal offsets
        maps = prepared.working.matched_maps
        image, field = method.paint(key, exemplar, canvas, prepared.guides, driver, maps)
        if isinstance(field, NearestNeighbourField):
            field, offsets = field.without_pixels(), field.matches.offsets
        return prepared.finish(Result(image, field))

    if courses is None:
        return Copied(quilted(), offsets, np.array(False))
    laying = lay(key, courses, exemplar.shape, canvas.shape, canvas.tile, driver, key_border)
    result = driver.finish(either(courses.found, partial(prepared.laid, laying), quilted))
    return Copied(result, offsets, np.array(True) & courses.found)


def pose(method: Neural, prepared: Prepared, backbone: object) -> "Problem":
    """Describe a request to a neural method, and load VGG-19 if no backbone was given."""
    network, memory = checked_backbone(backbone), prepared.request.options.memory
    return method.pose(network, prepared.exemplar, prepared.canvas, prepared.guides, memory)


def _values(name: str, history: "History") -> Array:
    """Join one term's values over all levels, with zeros for a level that lacks the term."""
    parts = [level.get(name, jnp.zeros_like(next(iter(level.values())))) for level in history]
    return jnp.concatenate([jnp.zeros(0, jnp.float32), *parts])


def _snapshots(history: "History", prepared: Prepared, result: Pixels, count: int) -> Array:
    """Choose the pictures that are nearest to even steps, and make each like the result."""
    from texjax.neural.problem import IMAGE

    steps = np.cumsum([len(next(iter(run.values()))) for run in history])
    pictures, (height, width) = [], prepared.canvas.shape
    for step in np.arange(1, count) * steps[-1] / count if history else ():
        size = tuple(map(max, history[-1][IMAGE].shape, (height, width)))  # with any margin
        made = resize(history[abs(steps - step).argmin()][IMAGE], size)
        made = made[(len(made) - height) // 2 :, (made.shape[1] - width) // 2 :][:height, :width]
        made = prepared.strip.cut(made) if prepared.strip else made
        made = from_unit(made.clip(0, 1), prepared.working.colour_range)
        pictures.append(jnp.concatenate([made, result[..., made.shape[-1] :]], axis=-1))
    return jnp.stack(pictures + [jnp.asarray(result)] * (count - len(pictures)))


def make_method(
    name: str = Own.name,
    *,
    preset: str | None = None,
    terms: Sequence[str] | None = None,
    steps: int | None = None,
    layers: Sequence[str] | None = None,
    scales: Sequence[float] | None = None,
    loss_weights: Mapping[str, float | Array] | None = None,
    extra_terms: "Mapping[str, Term | Statistic] | None" = None,
    optimiser: "Optimiser | optax.GradientTransformation | None" = None,
    dtype: DTypeLike | None = None,
    occurrence: float | Array | None = None,
    patch_size: int | None = None,
    stride: int | None = None,
    bandwidth: float | Array | None = None,
    **unknown: object,
) -> Method:
    """Make a method, with its preset's settings for those that are left out.

    Args:
        name: "patch", which has no settings, "gram", "deepcorr" or "guided". Without one, the
            method is one's own: it lowers `terms` from noise, and from coarse to fine.
        terms: For that, any of `texture_loss`'s.
        steps: The number at full size. The fast presets take more at smaller scales, and by
            default have a number of their own for each.
        layers: Those of VGG-19 that the Gram or the correspondence loss is on, at every scale. For
            a method of one's own, they may be any backbone's.
        scales: Sizes from coarse to fine, as shares of the result's. The last is 1. One that leaves
            too few pixels is passed over.
        loss_weights: Factors on the preset's own weights, by the names that `history` uses.
        extra_terms: Terms of one's own by name, which count at every scale. A `Statistic` is
            measured on the exemplar at each.
        optimiser: `Adam`, `LBFGS` or any optax transformation.
        dtype: That of the backbone's activations: `jnp.bfloat16` or `jnp.float32`. Sums are
            float32.
        occurrence: The weight of guided's penalty on patches that are matched often: 0.05.
        patch_size: The side of guided's patches, in pixels of a layer: 7 at full size.
        stride: The step between those patches: 3 at full size.
        bandwidth: That of guided's contextual similarity: 0.5.

    Raises:
        InputError: for an unknown setting, term or layer. It gives the names that exist.

    >>> make_method("deepcorr", preset="paper", loss_weights={"correlation": 0}).loss_weights
    {'gram': 1.0, 'correlation': 0.0, 'diversity': 1.0, 'smoothness': 1.0}
    """
    given = {key: value for key, value in locals().items() if key in _CHECKS and value is not None}
    if name == Own.name:
        check_choice("preset", preset or Own.default_preset, Own.defaults)
    else:
        check_preset(name, preset)
    method = _METHODS[name].of_preset(preset)
    known = [setting.name for setting in fields(method) if setting.name != "statistics"]
    for setting in *unknown, *given:
        if setting not in known:
            raise InputError(
                f"the {name} method has no setting {setting!r}. It has {', '.join(known)}."
            )
    checked: dict = {setting: _CHECKS[setting](setting, value) for setting, value in given.items()}
    if method.neural:
        from texjax.neural.objective import VGG_LAYERS, Term

        extra, factors = checked.get("extra_terms", {}), checked.get("loss_weights", {})
        own = checked.get("terms") or method.loss_weights
        if not (own or extra):
            raise InputError("give a method's name, or terms of one's own, such as (\"gram\",).")
        for layer in checked.get("layers", ()) if name != Own.name else ():
            check_choice("layer", layer, VGG_LAYERS)
        checked["loss_weights"] = checked_weights(own, extra, factors)
        checked["extra_terms"] = {n: term for n, term in extra.items() if isinstance(term, Term)}
        checked["statistics"] = tuple(x for x in extra.items() if not isinstance(x[1], Term))
    return replace(method, **checked)


def _count(name: str, count: int) -> int:
    check_counts(**{name: count})
    return int(count)


def _scales(name: str, scales: object) -> tuple[float, ...]:
    sizes = values_of(scales)
    numbers = sizes is not None and sizes.ndim == 1 and sizes.dtype.kind in "fiu"
    rising = [0.0, *map(float, sizes)] if sizes is not None and numbers else [0.0]
    if rising[-1] != 1 or not all(first < second for first, second in pairwise(rising)):
        raise InputError(f"{name} must rise to 1, as (0.25, 0.5, 1) does, not {scales!r:.60}.")
    return tuple(rising[1:])


def _terms(setting: str, terms: object) -> "dict[str, Term | Statistic]":
    from texjax.neural.objective import Term
    from texjax.neural.texture_loss import Statistic

    checked: dict[str, Term | Statistic] = {}
    for name, term in checked_mapping(setting, terms).items():
        if isinstance(term, Statistic):
            checked[name] = term
            continue
        if not isinstance(term, Term) or not callable(term.loss):
            raise InputError(
                f"the term {name!r} must be a texjax.Term(layer, weight, function), or a Statistic."
            )
        term.check()
        checked[name] = term.replace(
            name=name, weight=checked_number(f"{name}'s weight", term.weight)
        )
    return checked


def _optimiser(_: str, optimiser: object) -> "Optimiser":
    from texjax.neural.optimiser import as_optimiser

    return as_optimiser(optimiser)


def _dtype(name: str, dtype: object) -> DTypeLike:
    for known in jnp.float32, jnp.bfloat16:
        if dtype in (known, jnp.dtype(known).name):
            return known
    raise InputError(f"{name} must be jnp.float32 or jnp.bfloat16, not {dtype!r:.60}.")


# For each setting, a function from its name and what was given to the value to keep.
_CHECKS: dict[str, Callable[..., object]] = {
    "steps": _count,
    "terms": lambda _, terms: checked_choice(terms, None).terms if terms else (),
    "layers": checked_layers,
    "scales": _scales,
    "loss_weights": checked_mapping,
    "extra_terms": _terms,
    "optimiser": _optimiser,
    "dtype": _dtype,
    "occurrence": partial(checked_number, least=0),
    "patch_size": _count,
    "stride": _count,
    "bandwidth": partial(checked_number, least=1e-6),
}

"""The table of methods, and a method as an object whose settings can be changed."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Literal

import jax.numpy as jnp
from jax.tree_util import register_dataclass
from jaxtyping import Array, ArrayLike, PRNGKeyArray

from texjax.arrays import STATIC
from texjax.errors import InputError
from texjax.inputs.guides import check_guides
from texjax.inputs.limits import MEMORY
from texjax.inputs.materials import Material, MaterialOptions
from texjax.inputs.pictures import check_picture, in_channels_of
from texjax.inputs.ranges import to_unit
from texjax.inputs.requests import Options, Request, Tile, check_request
from texjax.io.weights import checked_backbone
from texjax.neural.history import History
from texjax.neural.settings import Settings
from texjax.ops.pyramid import resize
from texjax.patch import fast, paper
from texjax.runtime.keys import checked_key, independent
from texjax.runtime.progress import Progress
from texjax.synthesis.exemplars import Prepared, prepare

if TYPE_CHECKING:
    from texjax.networks.backbone import Backbone
    from texjax.neural import gram, guided
    from texjax.neural.loop import Level
    from texjax.neural.problem import Problem

_PATCH = {"fast": fast.synthesize, "paper": paper.synthesize}


def _neural(name: str, preset: str) -> "gram.Preset | guided.Fast | guided.Paper":
    """Flax takes a while to import, so patch synthesis leaves these alone."""
    from texjax.neural import deepcorr, gram, guided

    presets: dict[str, dict[str, gram.Preset | guided.Fast | guided.Paper]] = {
        "gram": {"fast": gram.FAST, "paper": gram.PAPER},
        "deepcorr": {"fast": deepcorr.FAST, "paper": deepcorr.PAPER},
        "guided": {"fast": guided.Fast(), "paper": guided.Paper()},
    }
    return presets[name][preset]


@register_dataclass
@dataclass(frozen=True, kw_only=True)
class Method(Settings):
    """A way to synthesise, with its settings. Get one from `make_method`.

    It is a pytree whose real numbers are leaves, so `vmap` over a weight runs a whole ablation as
    one program.
    """

    name: str = field(metadata=STATIC)
    preset: str = field(metadata=STATIC)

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
        progress: Progress | None = None,
    ) -> tuple[Array | Material, dict[str, Array]]:
        """What `synthesize` gives, and the history: each term's value at every step, by name.

        A value has the preset's weight and not the factor in `loss_weights`, so a term that is
        switched off is still measured. It is 0 at a step where the term is not in force.

        Args:
            start: An image to begin from, in place of the method's own. It is resized to the
                first of the `scales`.
        """
        guides = check_guides(labels, progression, orientation, flips, rotations)
        material = MaterialOptions(alpha, map_kinds, keep_colours)
        options = Options(self.name, self.preset, scale, None, guides, tile, memory, material)
        request, history = check_request(exemplar, shape, options, backbone=backbone), History()
        result = run_request(self, key, exemplar, request, backbone, progress, history, start)
        return result, history.by_name(self.loss_weights)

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
        """The method's losses from coarse to fine, for `optimise` or a loop of one's own.

        They leave out what `run` does around them: its start, deepcorr's margin, the redrawing and
        the Gram terms of guided's fast preset, and blocks.
        """
        if self.name == "patch":
            raise InputError("the patch method has no levels. Choose gram, deepcorr or guided.")
        if isinstance(tile, str):
            raise InputError("a strip has no levels, since its start keeps its order. Use run.")
        guides = check_guides(labels, progression, orientation, flips, rotations)
        options = Options(self.name, self.preset, scale, None, guides, bool(tile), 1e6)
        request = check_request(exemplar, shape, options)
        problem = pose(self, prepare(exemplar, request), request, backbone, History())
        scales = _neural(self.name, self.preset).scales(problem)
        return [level for scale in scales for _, level in problem.levels(scale)]


def run_request(
    method: Method,
    key: PRNGKeyArray,
    given: object,
    request: Request,
    backbone: object,
    progress: Progress | None,
    history: History,
    start: ArrayLike | None = None,
) -> Array | Material:
    key, prepared = checked_key(key), prepare(given, request)
    exemplar, canvas, guides = prepared[:3]
    if method.name == "patch":
        if start is not None:
            raise InputError("the patch method takes no start. Leave it out, or choose guided.")
        if method.preset == "best":
            maps = list(prepared.maps.values())
            return prepared.finish(
                fast.synthesize_best(key, exemplar, canvas, guides, progress, maps)
            )
        return prepared.finish(_PATCH[method.preset](key, exemplar, canvas, guides, progress))
    problem = pose(method, prepared, request, backbone, history)
    if start is not None:
        first = check_picture(start, "the start", any_range=True)
        first = to_unit(first, prepared.working.colour_range)
        image = jnp.asarray(in_channels_of(first, exemplar.pixels, "the start"))
        image = resize(image, request.shape)
        problem = problem._replace(start=prepared.strip.target(image) if prepared.strip else image)
    return prepared.finish(_neural(method.name, method.preset).run(problem, key, progress))


def pose(
    method: Method, prepared: Prepared, request: Request, backbone: object, history: History
) -> "Problem":
    from texjax.neural.problem import Problem

    exemplar, canvas, guides = prepared[:3]
    pixels = int(request.options.memory * 1e9 / request.limits.bytes_per_pixel[method.preset])
    return Problem(
        method, backbone_for(method, backbone), exemplar, canvas, guides, history, pixels
    )


def backbone_for(method: Method, backbone: object) -> "Backbone":
    network = checked_backbone(backbone)
    return network if method.dtype is None else network.replace(dtype=method.dtype)

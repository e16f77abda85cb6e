"""The nearest-neighbour field of a patch synthesis, for a caller to look at and to draw from."""

from collections.abc import Sequence
from typing import Literal, Self, cast

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Int, PRNGKeyArray

from texjax.arrays import Pixels, Tree, adopted
from texjax.errors import InputError, check_choice
from texjax.inputs.guides import check_guides
from texjax.inputs.masks import check_exclude
from texjax.inputs.materials import Material, MaterialOptions, unpack
from texjax.inputs.methods import Patch, Settings, as_method
from texjax.inputs.requests import Grid, Options, Request, Tile, check_request
from texjax.inputs.tracing import either
from texjax.ops.driver import Driver
from texjax.patch.fast import all_copies
from texjax.patch.field import NearestNeighbourField, Result
from texjax.patch.laying import Laying, lay
from texjax.runtime.keys import checked_key
from texjax.runtime.progress import Progress
from texjax.runtime.stepwise import driver_for
from texjax.synthesis.exemplars import Prepared, prepare

_CARRIED = "carried"  # the name of a map
_STATIC = int | float | str | Driver | Settings


@jax.tree_util.register_pytree_node_class
class Field:
    """Where each pixel of a result is copied from. It is a pytree, which `find_field` gives."""

    def __init__(
        self,
        matches: NearestNeighbourField | None,
        laying: Laying | None,
        exemplar: Pixels,
        request: Request,
        stretch: Array | None,
    ) -> None:
        self._matches, self._laying, self._exemplar = matches, laying, exemplar
        self._request, self._stretch = request, stretch

    @property
    def coordinates(self) -> Int[Array, "h w 2"]:
        """Give the row and the column of the exemplar that each pixel is mostly from."""
        sides = self._exemplar.shape[:2]
        places = np.moveaxis(np.indices(sides, np.float32), 0, -1)
        found = jnp.round(self._carried(places, copied=True)).astype(jnp.int32)
        return jnp.clip(found, 0, np.array([[sides]], np.int32) - 1)

    def draw(self, picture: ArrayLike | Material) -> Array | Material:
        """Draw from the exemplar, which gives what `synthesize` does, or any array of its size.

        One with the exemplar's channels is blended as a colour is, and any other as a map is.
        """
        pixels, own = unpack(picture).colour, self._exemplar.shape
        if np.ndim(pixels) != 3 or pixels.shape[:2] != own[:2]:
            raise InputError(
                f"the field is for shapes ({own[0]}, {own[1]}, channels), not {np.shape(pixels)}."
            )
        if pixels.shape != own:
            return self._carried(pixels, copied=False)
        return self._drawn(adopted(picture), self._request.options.material, copied=False)

    def _carried(self, pixels: Pixels, *, copied: bool) -> Array:
        options = self._request.options.material._replace(map_kinds={_CARRIED: "data"})
        drawn = self._drawn(Material(self._exemplar, {_CARRIED: pixels}), options, copied=copied)
        return jnp.asarray(cast(Material, drawn).maps[_CARRIED])

    def _drawn(self, given: object, material: MaterialOptions, *, copied: bool) -> Array | Material:
        matches, laying, request = self._matches, self._laying, self._request

        def prepared(tile: Tile) -> Prepared:
            options = request.options._replace(material=material, grid="none", tile=tile)
            found = prepare(given, request._replace(options=options), self._stretch)
            keep_colours = copied or found.working.keep_colours
            return found._replace(working=found.working._replace(keep_colours=keep_colours))

        def quilted() -> Array | Material:
            own = prepared(request.options.tile)
            field = cast(NearestNeighbourField, matches).with_pixels(all_copies(own.exemplar)[0])
            return own.finish(Result(field.draw(), field))

        if laying is None:
            return quilted()
        return either(laying.found, lambda: prepared(False).laid(laying), quilted)

    def tree_flatten(self) -> tuple[list[Tree], Tree]:
        """Give its arrays as the leaves. Its sizes and settings are static."""
        leaves, tree = jax.tree.flatten(tuple(vars(self).values()))
        static = {at: leaf for at, leaf in enumerate(leaves) if isinstance(leaf, _STATIC)}
        return [x for at, x in enumerate(leaves) if at not in static], (tree, tuple(static.items()))

    @classmethod
    def tree_unflatten(cls, static: Tree, arrays: Sequence[Tree]) -> Self:
        """Undo `tree_flatten`."""
        tree, known, left = static[0], dict(static[1]), iter(arrays)
        leaves = (known[at] if at in known else next(left) for at in range(tree.num_leaves))
        return cls(*jax.tree.unflatten(tree, leaves))


def find_field(
    key: PRNGKeyArray,
    exemplar: ArrayLike | Material,
    shape: tuple[int, int] | None = None,
    *,
    preset: str = "best",
    tile: Tile = False,
    scale: float | None = None,
    labels: Sequence[ArrayLike] | None = None,
    progression: tuple[ArrayLike | Literal["auto"], ArrayLike] | None = None,
    orientation: ArrayLike | None = None,
    flips: bool = False,
    rotations: int | None = None,
    alpha: str = "transparency",
    keep_colours: bool = False,
    grid: Grid = None,
    exclude: ArrayLike | None = None,
    progress: Progress | None = None,
) -> Field:
    """Find the nearest-neighbour field by which `synthesize` makes its result with "patch".

    The arguments are as there, for one exemplar, and the fast or the best preset. It runs under
    `jit` and `vmap`.
    """
    check_choice("preset with a field", preset, Patch.carrying_presets)
    guides = check_guides(labels, progression, orientation, flips, rotations)
    method, material = as_method("patch", preset, None), MaterialOptions(alpha, None, keep_colours)
    excluded = check_exclude(exclude, exemplar)
    options = Options(method, scale, guides, tile, material=material, grid=grid, exclude=excluded)
    request = check_request(exemplar, shape, options)
    if len(request.exemplar_shapes) > 1:
        raise InputError("a field's coordinates are in one exemplar. Leave out the others.")
    prepared, key, driver = prepare(exemplar, request), checked_key(key), driver_for(progress)
    source, canvas, courses, matches = prepared.exemplar, prepared.canvas, prepared.courses, None
    laying = courses and lay(key, courses, source.shape, canvas.shape, canvas.tile, driver_for())
    if not (courses and courses.found is True):
        parts = source, canvas, prepared.guides, driver, prepared.working.matched_maps
        field = cast(NearestNeighbourField, cast(Patch, method).paint(key, *parts).field)
        matches = field._replace(driver=driver_for())  # which reports to nobody
    return Field(matches, laying, unpack(exemplar).colour, request, prepared.stretch)

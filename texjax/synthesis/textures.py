"""One call from an exemplar to a texture, by any method."""

import inspect
from collections.abc import Mapping, Sequence
from types import SimpleNamespace
from typing import TYPE_CHECKING, Literal, cast

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, PRNGKeyArray

from texjax.arrays import Pixels, Tree, colour_of, has_alpha
from texjax.errors import check_counts
from texjax.images.layering import shows_second
from texjax.images.relief import estimate_height
from texjax.inputs.guides import check_guides
from texjax.inputs.masks import check_exclude
from texjax.inputs.materials import Material, MaterialOptions, repack, unpack
from texjax.inputs.methods import MEMORY, as_method
from texjax.inputs.pairs import Pair, check_pair
from texjax.inputs.requests import Grid, Options, Tile, check_request
from texjax.inputs.roles import Relief, by_role, last_word
from texjax.runtime.batches import batch_memory, fit_batch
from texjax.runtime.keys import checked_key, independent
from texjax.runtime.progress import Progress, part_of
from texjax.runtime.stepwise import run_part
from texjax.synthesis.exemplars import prepare
from texjax.synthesis.joining import stacked_tiles
from texjax.synthesis.methods import Method, run_request

if TYPE_CHECKING:
    from texjax.networks.backbone import Backbone

_MANY = 1 << 20  # results: so many that their number doesn't limit a batch


@independent
def synthesize(
    key: PRNGKeyArray,
    exemplar: ArrayLike | Material | Sequence[ArrayLike | Material],
    shape: tuple[int, int] | None = None,
    *,
    method: str | Method = "patch",
    preset: str | None = None,
    tile: Tile = False,
    scale: float | None = None,
    steps: int | None = None,
    backbone: "Backbone | None" = None,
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
    mask: ArrayLike | None = None,
    joined: int | None = None,
    progress: Progress | None = None,
) -> Array | Material:
    """Make a texture of `shape`, (height, width), that looks like `exemplar`.

    It runs under `jit`, `vmap`, `shard_map` and `pmap`, with the key, the exemplar and the guide
    maps traced.

    Args:
        key: A JAX PRNG key. The same key gives the same texture.
        exemplar: Floats, (height, width, channels). The result has the same channels and range.
            With two or four the last is alpha, and transparent pixels are never copied.
            A list of images, of any sizes, is blended. A `Material` gives a `Material`.
        shape: The result's height and width. The default has the area of 512², in a target map's
            proportions. For patch, it has 512 for every 384 of the exemplar's shorter side.
        method: "patch" copies pieces of the exemplar. "gram", "deepcorr" and "guided" optimise an
            image against a network's features. `make_method` gives one with other settings.
        preset: "fast", or "paper" for the method as it was published. "patch" also has "best",
            which keeps stones whole, and lets a material's maps count in the matching. That is its
            default, and "fast" is the others'.
        tile: Make the opposite edges meet. A regular pattern is stretched to fit a whole number
            of times. "x" makes a strip that tiles only from side to side, and keeps the exemplar's
            order from top to bottom. "y" is the other way round. By default, a strip is as broad
            as the exemplar.
        scale: Resizes the exemplar first. Without it, a neural method shrinks a large one, and
            logs that.
        steps: How many steps a neural method takes at full size.
        backbone: The network for a neural method. The default is `load_vgg19()`.
        labels: (source, target): pictures of any size whose colours mark regions of the exemplar,
            and where each is wanted. This and the four below are for "patch" and "guided".
        progression: (source, target): grey maps of a gradual change. The source may be "auto".
        orientation: Which way the texture's lines are to run: a drawing of strokes, a map of
            angles, or (height, width, 2) vectors as `estimate_orientation` gives.
        flips: Use the exemplar's mirror images too.
        rotations: Use this many copies of it, evenly spaced around the circle.
        memory: About how many gigabytes a neural method may work in. Past that it goes in blocks.
        alpha: "data" carries the last channel along as a map, for a cut-out or a packed texture.
        map_kinds: What some of a material's maps hold, by name, where their content would mislead:
            "data", or normals as "xyz" (unit vectors), "xy" (in the first two channels) or
            "dxt5nm" (x in alpha, y in green).
        keep_colours: Only copy pixels, and never blend them, as pixel art needs.
        grid: The (rows, columns) of tiles or bricks that the exemplar holds. By default "patch"
            looks for their joints itself, and lays whole ones. "none" has it quilt in any case.
        exclude: A mask, light on a part of the exemplar that is not to be used, such as a stain.
        mask: With a list of two exemplars, or of two materials, the first goes where this is black
            and the second where it is white. In the greys they meet along their own edges, or by
            their heights if both have a map of that. It is stretched over the result.
        joined: Make so many tiles, along a new first axis, of which any two meet on all sides.
        progress: Called with (done, total) as the work goes on.

    Raises:
        InputError: for anything that can't be used, before the work starts.

    >>> import jax, jax.numpy as jnp, texjax
    >>> stripes = jnp.indices((20, 20, 1))[1] % 4 / 3
    >>> texjax.synthesize(jax.random.key(0), stripes, (30, 50), preset="fast").shape
    (30, 50, 1)
    """
    return _synthesize(None, **locals())


@independent
def make_material(
    key: PRNGKeyArray,
    photo: ArrayLike | Material | Sequence[ArrayLike | Material],
    shape: tuple[int, int] | None = None,
    *,
    depth: float = 1.0,
    roughness: float = 0.7,
    invert_height: bool = False,
    tile: Tile = True,
    **options: object,
) -> Material:
    """Make a tile with "height", "normal", "roughness" and "occlusion" maps, from one photo.

    Maps that a `Material` has are carried, and only the others are estimated. They are known by
    the last word of their names, and come out under those four or "metalness". Normals are
    OpenGL's. It runs under `jit` and `vmap`, and `write_material` saves it for an engine.

    Args:
        depth: A factor on the relief that estimated normals and occlusion show.
        roughness: The mean of an estimated roughness, from 0 for a mirror to 1.
        invert_height: Turns the height upside down, for a photo whose raised parts are the darker.
        **options: Those of `synthesize`.
    """
    asked = inspect.signature(synthesize).bind(key, photo, shape, tile=tile, **options)
    asked.apply_defaults()
    relief = Relief(depth, roughness, invert_height).checked()
    return cast(Material, _synthesize(relief, **asked.arguments))


def _synthesize(
    relief: Relief | None, key: PRNGKeyArray, exemplar: object, **given: Tree
) -> Array | Material:
    asked = SimpleNamespace(**given)
    guides = check_guides(
        asked.labels, asked.progression, asked.orientation, asked.flips, asked.rotations
    )
    method = as_method(asked.method, asked.preset, asked.steps, asked.backbone)
    material = MaterialOptions(asked.alpha, asked.map_kinds, asked.keep_colours)
    options = Options(method, asked.scale, guides, asked.tile, asked.memory, material, asked.grid)
    excluded, joined = check_exclude(asked.exclude, exemplar), asked.joined is not None
    options = options._replace(exclude=excluded, joined=joined, relief=relief)
    if asked.mask is not None:
        pair = check_pair(exemplar, asked.mask, asked.shape, options)
        return run_pair(key, pair, asked.backbone, asked.progress)
    request = check_request(exemplar, asked.shape, options)
    if not joined:
        return run_request(key, prepare(exemplar, request), asked.backbone, asked.progress)
    check_counts(joined=asked.joined)
    return stacked_tiles(checked_key(key), prepare(exemplar, request), asked.joined, asked.progress)


def run_pair(
    key: PRNGKeyArray, pair: Pair, backbone: object = None, progress: Progress | None = None
) -> Array | Material:
    """Synthesise each of two textures whole, and let the mask share the result between them."""
    keys, options = jax.random.split(checked_key(key)), pair.requests[0].options
    made = [
        run_request(keys[n], prepare(exemplar, request), backbone, part_of(progress, n, 1, 2))
        for n, (exemplar, request) in enumerate(zip(pair.exemplars, pair.requests, strict=True))
    ]
    (first, ours), (second, theirs) = map(unpack, made)
    if options.relief:
        partners = {last_word(name): picture for name, picture in theirs.items()}
        theirs = {name: partners[last_word(name)] for name in ours}
    if name := pair.height or (options.relief and "height"):
        heights = [by_role({name: maps[name]}, None)["height"] for maps in (ours, theirs)]
    else:
        heights = [run_part(estimate_height, colour) for colour in (first, second)]
    arrays = (first, second), tuple(heights), pair.mask
    where = run_part(shows_second, *arrays, estimated=not pair.height, wraps=options.wraps)
    colour = jnp.where(where, _widened(second, first), _widened(first, second))
    maps = {name: jnp.where(where, theirs[name], picture) for name, picture in ours.items()}
    return cast(Array | Material, repack(made[0], colour, maps))


def _widened(picture: Pixels, other: Pixels) -> Array:
    """Give a picture the colours and the alpha that only the other has."""
    colour = jnp.repeat(colour_of(picture), 1 + 2 * (picture.shape[-1] < 3 <= other.shape[-1]), -1)
    alpha = picture[..., -1:] if has_alpha(picture) else jnp.ones_like(picture[..., :1])
    return (
        jnp.concatenate([colour, alpha], -1) if has_alpha(picture) or has_alpha(other) else colour
    )


def batch_size(
    shape: tuple[int, int],
    *,
    method: str | Method = "patch",
    preset: str | None = None,
    maps: int = 0,
) -> int:
    """Return how many results of `shape` are worth making at once, each with so many `maps`.

    On an accelerator it compiles a batch from a 256² exemplar, and asks that program how much
    memory it needs. `many(..., at_once="auto")` does so with the real exemplar, and then runs the
    same program. On a CPU, a batch is no quicker.

    >>> batch_size((512, 512))
    1
    """
    preset = preset if isinstance(method, str) else method.preset
    neural = as_method(method, preset, None).neural
    if not batch_memory(_MANY):
        return 1
    blank, backbone = np.zeros((256, 256, 3), np.float32), None
    if neural:
        from texjax.networks.backbone import NETWORKS, Backbone

        weights = jax.eval_shape(NETWORKS["vgg19"].init, jax.random.key(0), blank)["params"]
        backbone = Backbone("vgg19", jax.tree.map(jnp.zeros_like, weights))

    def make(number: ArrayLike, given: Tree) -> Array | Material:
        key = jax.random.key(number)
        return synthesize(key, given[0], shape, method=method, preset=preset, backbone=given[1])

    material = Material(blank, {f"map {number}": blank for number in range(maps)})
    return fit_batch(make, (material, backbone), _MANY)[0]

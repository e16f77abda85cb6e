"""One call from an exemplar to a texture."""

from pkgutil import resolve_name
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from texjax.errors import InputError
from texjax.synthesis import exemplars, sheets
from texjax.synthesis.guides.guidance import prepare
from texjax.synthesis.guides.request import Guides, check_guides
from texjax.synthesis.materials import Material, repack
from texjax.synthesis.methods import MEMORY, Request, check_request, listed
from texjax.synthesis.patch.collage import Drawn
from texjax.synthesis.pictures import colour_of, concrete, has_alpha, opaque, values_of
from texjax.synthesis.progress import Progress

if TYPE_CHECKING:
    from texjax.networks.backbone import Backbone
else:
    Backbone = Any  # Flax takes a while to import, and patch synthesis doesn't need it


def synthesize(
    key: Any,
    exemplar: Any,
    shape: Any,
    *,
    method: str = "patch",
    preset: str = "fast",
    tile: bool = False,
    scale: Any = None,
    steps: Any = None,
    backbone: Backbone | None = None,
    labels: Any = None,
    progression: Any = None,
    orientation: Any = None,
    flips: bool = False,
    rotations: Any = None,
    memory: Any = MEMORY,
    progress: Progress | None = None,
) -> Any:
    """Make a texture of `shape`, (height, width), that looks like `exemplar`.

    Args:
        key: A JAX PRNG key. The same key gives the same texture.
        exemplar: Floats in 0..1, (height, width, channels). The result has the same channels.
            With two or four the last is alpha, and transparent pixels are never copied.
            A list of images, of any sizes, is blended. A `Material` gives a `Material`.
        shape: The result's height and width.
        method: "patch" copies pieces of the exemplar, and runs under `jit` and `vmap`. "gram",
            "deepcorr" and "guided" optimise an image against a network's features, and run under
            `vmap`.
        preset: "fast", or "paper" for the method as it was published.
        tile: Make the opposite edges meet. A regular pattern is stretched to fit a whole number
            of times.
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
        progress: Called with (done, total) as the work goes on.

    Raises:
        InputError: for anything that can't be used, before the work starts.

    >>> import texjax
    >>> stripes = jnp.indices((20, 20, 1))[1] % 4 / 3
    >>> texjax.synthesize(jax.random.key(0), stripes, (30, 50)).shape
    (30, 50, 1)
    """
    guides = check_guides(labels, progression, orientation, flips, rotations)
    options: dict[str, Any] = {"preset": preset, "scale": scale, "steps": steps, "memory": memory}
    request = check_request(
        exemplar, shape, method=method, backbone=backbone, guides=guides, **options
    )
    entry = request.method.presets[preset]
    options |= {"backbone": backbone, "tile": bool(tile)}
    return run(entry, key, exemplar, request, guides, progress, **options)


def run(
    entry: str,
    key: Any,
    given: Any,
    request: Request,
    guides: Guides,
    progress: Progress | None,
    *,
    preset: str,
    scale: Any,
    steps: Any,
    backbone: Backbone | None,
    tile: bool = False,
    memory: Any = MEMORY,
    **extras: Any,
) -> Any:
    """Ready the exemplar, the guides and the backbone of a checked request, and call `entry`."""
    key, neural, (pictures, maps) = checked_key(key), request.method.neural, listed(given)
    alpha = any(map(has_alpha, pictures))
    if neural:
        extras |= {"backbone": checked_backbone(backbone, "vgg19"), "steps": steps}
    how = {"resampled": tile or guides.turned, "asked": scale is not None}
    pictures = exemplars.at_sizes(pictures, request.exemplar_shapes, **how)
    maps = {name: exemplars.at_size(m, request.exemplar_shapes[0]) for name, m in maps.items()}
    if neural:
        solids = [solid(Material(picture, maps)) for picture in pictures]
        pictures, maps = [solid.colour for solid in solids], solids[0].maps
    exemplar, boxes = sheets.pack(pictures) if len(pictures) > 1 else (pictures[0], ())

    guidance = prepare(guides, exemplar, request.shape, paper=preset == "paper")._replace(
        known=sheets.shares(boxes) > 0 if boxes else None,
        boxes=boxes,
        tile=tile,
        block_pixels=int(memory * 1e9 / request.method.bytes_per_pixel[preset]),
    )
    if tile and not boxes and guides.orientation is None and (guides.rotations or 1) == 1:
        exemplar, maps, guidance = exemplars.closed(exemplar, maps, guidance, request.shape)

    method = resolve_name(f"texjax.synthesis.{entry}")
    image = method(key, exemplar, request.shape, progress, guidance=guidance, **extras)
    if isinstance(image, Drawn):
        maps, image = exemplars.carried(image.collage, maps, guidance), image.image
    if neural and alpha:
        image = jnp.pad(image, ((0, 0), (0, 0), (0, 1)), constant_values=1)
    return repack(given, image, maps)


def solid(material: Material) -> Material:
    """Without alpha. A network sees every pixel, so transparent ones are filled from the rest."""
    pixels = values_of(material.colour)
    if pixels is not None and not opaque(pixels).all():
        from texjax.synthesis.retouching import inpaint

        # The fill is a part of the exemplar, which is the same for every key of a batch.
        material = inpaint(jax.random.key(0), material, ~opaque(pixels))
    return material._replace(colour=jnp.asarray(colour_of(material.colour)))


def checked_backbone(backbone: Any, default: str) -> Backbone:
    from texjax.io.weights import load_backbone

    if backbone is not None and not hasattr(backbone, "stages"):
        raise InputError(f"a backbone must be what load_backbone gives, not {backbone!r:.60}.")
    return load_backbone(default) if backbone is None else backbone


def concrete_key(key: Any) -> Array:
    """For work that looks at what it has drawn, and so can't be traced."""
    concrete(jax.random.key_data(key := checked_key(key)), "the key")
    return key


def checked_key(key: Any) -> Array:
    """A typed key, from one or from the raw pair that `PRNGKey` gives."""
    shape, dtype = getattr(key, "shape", None), getattr(key, "dtype", np.float32)
    if shape == () and jax.dtypes.issubdtype(dtype, jax.dtypes.prng_key):
        return key
    if shape == (2,) and dtype == np.uint32:
        return jax.random.wrap_key_data(key)
    raise InputError("key must be one PRNG key, such as jax.random.key(0). Use jax.vmap for many.")

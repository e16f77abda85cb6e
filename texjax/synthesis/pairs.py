"""Making one result of two textures: each is synthesised whole, and a mask shares it out."""

from typing import cast

import jax.numpy as jnp
from jax.random import split
from jaxtyping import Array, PRNGKeyArray

from texjax.arrays import Pixels, colour_of, has_alpha
from texjax.images.layering import shows_second
from texjax.images.relief import estimate_height
from texjax.inputs.materials import Material, repack, unpack
from texjax.inputs.pairs import Pair
from texjax.inputs.roles import by_role, last_word
from texjax.runtime.keys import checked_key
from texjax.runtime.progress import Progress, part_of
from texjax.runtime.stepwise import run_part
from texjax.synthesis.exemplars import prepare
from texjax.synthesis.methods import run_request


def run_pair(
    key: PRNGKeyArray, pair: Pair, backbone: object = None, progress: Progress | None = None
) -> Array | Material:
    """Make the texture that a checked pair asks for."""
    keys, options = split(checked_key(key)), pair.requests[0].options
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

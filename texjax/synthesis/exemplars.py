"""From the pictures that a caller gave to what a method takes, and from its result back again."""

from collections.abc import Mapping

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray

from texjax.guides.maps import Guides, make_guides, warp_guide
from texjax.images import atlas, normals
from texjax.images.augmentation import affine_positions, augment, choose_transforms, warp, within
from texjax.images.exemplar import Canvas, Exemplar
from texjax.images.lattice import fit_lattice
from texjax.images.resizing import at_size, at_sizes
from texjax.inputs.materials import Material, is_normal_map, repack, unpack
from texjax.inputs.pictures import Pixels, colour_of, has_alpha, opaque, values_of
from texjax.inputs.requests import Request, listed
from texjax.patch.field import NearestNeighbourField
from texjax.runtime.keys import checked_key
from texjax.runtime.progress import Progress
from texjax.synthesis.methods import Method

Maps = Mapping[str, Pixels]  # a material's


def run_method(
    method: Method, key: PRNGKeyArray, given: object, request: Request, progress: Progress | None
) -> Array | Material:
    """Run a checked request, and give a result of the same kind as what was `given`."""
    key, options, (pictures, maps) = checked_key(key), request.options, listed(given)
    alpha, paper = any(map(has_alpha, pictures)), options.preset == "paper"
    resampled, asked = options.tile or options.guides.augmented, options.scale is not None
    pictures = at_sizes(pictures, request.exemplar_shapes, resampled=resampled, asked=asked)
    maps = {name: at_size(picture, request.exemplar_shapes[0]) for name, picture in maps.items()}
    if request.limits.neural:
        materials = [without_alpha(Material(picture, maps)) for picture in pictures]
        pictures, maps = [material.colour for material in materials], materials[0].maps

    pixels, boxes = atlas.pack(pictures) if len(pictures) > 1 else (pictures[0], ())
    mask = atlas.equal_weights(boxes) > 0 if boxes else None
    exemplar = Exemplar(pixels, mask, boxes, choose_transforms(options.guides, paper=paper))
    canvas = Canvas(request.shape, options.tile)
    guides = make_guides(options.guides, pixels, canvas.shape, paper=paper)
    rotated = options.guides.orientation is not None or (options.guides.rotations or 1) > 1
    if canvas.tile and not boxes and not rotated:
        exemplar, canvas, guides, maps = _fit_to_tile(exemplar, canvas, guides, maps)

    image, field = method(key, exemplar, canvas, guides, progress)
    if field is not None:
        maps = {name: _draw_map(field, name, m, exemplar.transforms) for name, m in maps.items()}
    if request.limits.neural and alpha:
        image = jnp.pad(image, ((0, 0), (0, 0), (0, 1)), constant_values=1)
    return repack(given, image, maps)


def without_alpha(material: Material) -> Material:
    """A network sees every pixel, so transparent ones are filled from the rest."""
    pixels = values_of(material.colour)
    if pixels is not None and not opaque(pixels).all():
        from texjax.synthesis.retouching import inpaint  # which imports SciPy

        # The fill is a part of the exemplar, which is the same for every key of a batch.
        material = unpack(inpaint(jax.random.key(0), material, ~opaque(pixels)))
    return material._replace(colour=jnp.asarray(colour_of(material.colour)))


def _fit_to_tile(
    exemplar: Exemplar, canvas: Canvas, guides: Guides, maps: Maps
) -> tuple[Exemplar, Canvas, Guides, Maps]:
    """All four, stretched so that a regular pattern fits the canvas a whole number of times."""
    pixels = jnp.asarray(exemplar.pixels)
    stretch, lattice = fit_lattice(pixels, jnp.asarray(opaque(pixels)), canvas.shape)
    traced = isinstance(stretch, jax.core.Tracer)
    if traced or lattice.sinusoids.amplitudes.any():
        canvas = canvas._replace(lattice=lattice)
    exact = jnp.all(stretch == np.eye(2))
    if not traced and exact:
        return exemplar, canvas, guides, maps

    def stretched(picture: Pixels) -> Array:
        return jnp.where(exact, picture, warp(picture, stretch))

    mask = within(affine_positions(stretch, exemplar.shape), exemplar.shape)
    return (
        exemplar._replace(pixels=stretched(pixels), mask=mask),
        canvas,
        {
            k: pair._replace(source=warp_guide(pair.source, k, stretch))
            for k, pair in guides.items()
        },
        {name: stretched(picture) for name, picture in maps.items()},
    )


def _draw_map(
    field: NearestNeighbourField, name: str, picture: Pixels, transforms: np.ndarray
) -> Array:
    copies, normal = augment(picture, transforms), is_normal_map(name, picture)
    if normal and len(copies) > 1:
        copies = normals.transformed(copies, transforms, jnp.asarray(picture))
    result = field.draw_map(atlas.as_atlas(copies))
    return normals.normalised(result) if normal else result

"""From the pictures that a caller gave to what a method takes, and from its result back again."""

from collections.abc import Mapping
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from texjax.guides.maps import Guides, make_guides, warp_guide
from texjax.images import atlas, normals
from texjax.images.augmentation import affine_positions, augment, choose_transforms, warp, within
from texjax.images.exemplar import Canvas, Exemplar
from texjax.images.filling import fill_by_offsets
from texjax.images.lattice import fit_lattice
from texjax.images.resizing import at_size, at_sizes
from texjax.inputs.materials import Material, is_normal_map
from texjax.inputs.pictures import Pixels, colour_of, has_alpha, opaque, values_of
from texjax.inputs.requests import Request, listed
from texjax.patch.field import NearestNeighbourField, Result

Maps = Mapping[str, Pixels]  # a material's


class Prepared(NamedTuple):
    """What a method takes, and what is needed to give its result the kind of what was given."""

    exemplar: Exemplar
    canvas: Canvas
    guides: Guides
    maps: Maps | None  # if it was a material
    add_alpha: bool

    def finish(self, result: Result) -> Array | Material:
        image, field = result
        if self.add_alpha:
            image = jnp.pad(image, ((0, 0), (0, 0), (0, 1)), constant_values=1)
        if self.maps is None:
            return image
        transforms = self.exemplar.transforms
        drawn = {n: _draw_map(field, n, m, transforms) for n, m in self.maps.items() if field}
        return Material(image, drawn)


def prepare(given: object, request: Request) -> Prepared:
    options, (pictures, maps) = request.options, listed(given)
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
    material = maps if isinstance(given, Material) else None
    return Prepared(exemplar, canvas, guides, material, alpha and request.limits.neural)


def without_alpha(material: Material) -> Material:
    """A network sees every pixel, so transparent ones are filled from the rest."""
    colour, maps, known = (
        jnp.asarray(colour_of(material.colour)),
        material.maps,
        opaque(material.colour),
    )
    if (values := values_of(known)) is not None and values.all():
        return Material(colour, maps)
    layers = fill_by_offsets(
        jnp.concatenate([colour, *maps.values()], -1), colour, jnp.asarray(known)
    )
    ends = np.cumsum([layer.shape[-1] for layer in (colour, *maps.values())])
    colour, *filled = jnp.split(layers, ends[:-1], axis=-1)
    return Material(colour, dict(zip(maps, filled, strict=True)))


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
    if normal is False:
        return field.draw_map(atlas.as_atlas(copies))
    if len(copies) > 1:
        turned = normals.transformed(copies, transforms, jnp.asarray(picture))
        copies = jnp.where(normal, turned, copies)
    result = field.draw_map(atlas.as_atlas(copies))
    return jnp.where(normal, normals.normalised(result), result)

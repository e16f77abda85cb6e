"""From the pictures that a caller gave to what a method takes, and from its result back again."""

from collections.abc import Mapping
from typing import NamedTuple, cast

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
from texjax.inputs.materials import Material
from texjax.inputs.normal_maps import Normals
from texjax.inputs.pictures import Pixels, colour_of, has_alpha, opaque, values_of
from texjax.inputs.requests import Request, listed
from texjax.inputs.working import Working, to_working
from texjax.patch.field import NearestNeighbourField, Result
from texjax.runtime.programs import count_size
from texjax.synthesis.feasibility import check_feasible

Maps = Mapping[str, Pixels]  # a material's

_X_FIRST = np.array([3, 1, 2, 0])  # swaps DXT5nm's x out of alpha, and back


class Prepared(NamedTuple):
    """What a method takes, and what is needed to give its result the kind of what was given."""

    exemplar: Exemplar
    canvas: Canvas
    guides: Guides
    maps: Maps
    working: Working
    add_alpha: bool
    is_material: bool

    def finish(self, result: Result) -> Array | Material:
        image, field = result
        if self.add_alpha:
            image = jnp.pad(image, ((0, 0), (0, 0), (0, 1)), constant_values=1)
        transforms, kinds = self.exemplar.transforms, self.working.normals
        drawn = {
            n: _draw_map(field, kinds[n], m, transforms) for n, m in self.maps.items() if field
        }
        material = self.working.restore(image, drawn)
        return material if self.is_material else cast(Array, material.colour)


def prepare(given: object, request: Request) -> Prepared:
    check_feasible(given, request)
    options, working = request.options, to_working(*listed(given), request.options.material)
    pictures, maps = working.pictures, working.maps
    _count_sizes(working, request)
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
    add_alpha = alpha and request.limits.neural
    return Prepared(exemplar, canvas, guides, maps, working, add_alpha, isinstance(given, Material))


def _count_sizes(working: Working, request: Request) -> None:
    """Plain patch synthesis compiles only in its stages, which have a bound of their own."""
    options, shapes = request.options, [picture.shape for picture in working.pictures]
    guided = options.guides.kinds or options.guides.augmented
    extras = guided or options.tile or options.scale or working.maps or working.rescaled
    if extras or len(shapes) > 1 or (options.method, options.preset) != ("patch", "fast"):
        count_size((request.shape, *shapes, *request.exemplar_shapes))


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
    field: NearestNeighbourField, kind: Normals, picture: Pixels, transforms: np.ndarray
) -> Array:
    """What is not known to be False may be traced."""
    copies, picture = augment(picture, transforms), jnp.asarray(picture)
    if len(copies) > 1 and kind.in_red is not False:
        copies = jnp.where(kind.in_red, normals.transformed(copies, transforms, picture), copies)
    if len(copies) > 1 and kind.in_alpha is not False and picture.shape[-1] == 4:
        turned = normals.transformed(copies[..., _X_FIRST], transforms, picture[..., _X_FIRST])
        copies = jnp.where(kind.in_alpha, turned[..., _X_FIRST], copies)
    result = field.draw_map(atlas.as_atlas(copies))
    if kind.unit is False or picture.shape[-1] < 3:
        return result
    return jnp.where(kind.unit, normals.normalised(result), result)

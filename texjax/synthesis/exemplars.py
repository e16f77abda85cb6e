"""From the pictures that a caller gave to what a method takes, and from its result back again."""

from collections.abc import Mapping
from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from texjax.arrays import Pixels, colour_of, has_alpha, opaque
from texjax.guides.maps import Guides, make_guides, warp_guide
from texjax.images import atlas, normals
from texjax.images.augmentation import affine_positions, augment, choose_transforms, warp, within
from texjax.images.exemplar import Canvas, Exemplar
from texjax.images.filling import fill_by_offsets
from texjax.images.lattice import fit_lattice
from texjax.images.resizing import at_size, at_sizes, nearest_at_size
from texjax.images.strips import Strip, fit_period
from texjax.inputs.materials import Material
from texjax.inputs.normal_maps import Normals
from texjax.inputs.requests import Request, listed
from texjax.inputs.tracing import values_of
from texjax.inputs.working import Working, to_working
from texjax.losses.guide_distances import GuideMaps
from texjax.patch.field import NearestNeighbourField, Result
from texjax.runtime.programs import count_size
from texjax.synthesis.feasibility import check_feasible


class Prepared(NamedTuple):
    """What a method takes, and what is needed to give its result the kind of what was given."""

    exemplar: Exemplar
    canvas: Canvas
    guides: Guides
    maps: Mapping[str, Pixels]  # a material's
    working: Working
    add_alpha: bool
    is_material: bool
    strip: Strip | None = None

    def finish(self, result: Result) -> Array | Material:
        (image, field), drawn = result, {}
        if field is not None:
            kinds = self.working.normals
            drawn = {name: self._draw_map(field, kinds[name], m) for name, m in self.maps.items()}
            if self.working.keep_colours:
                image = self._draw_map(field, Normals(), self.exemplar.pixels)
        if self.add_alpha:
            image = jnp.pad(image, ((0, 0), (0, 0), (0, 1)), constant_values=1)
        if self.strip:
            image, drawn = jax.tree.map(self.strip.cut, (image, drawn))
        material = self.working.restore(image, drawn)
        return material if self.is_material else cast(Array, material.colour)

    def _draw_map(self, field: NearestNeighbourField, kind: Normals, picture: Pixels) -> Array:
        transforms, exact = self.exemplar.transforms, self.working.keep_colours
        copies = augment(picture, transforms, interpolate=not exact)
        if len(copies) > 1:
            copies = normals.turned(copies, kind, transforms, picture)
        if exact:
            return field.copy(atlas.as_atlas(copies))
        result = field.draw_map(atlas.as_atlas(copies))
        if kind.unit is False or picture.shape[-1] < 3:
            return result
        return jnp.where(kind.unit, normals.normalised(result), result)


def prepare(given: object, request: Request) -> Prepared:
    check_feasible(given, request)
    options, working = request.options, to_working(*listed(given), request.options.material)
    _count_sizes(working, request)
    pictures, maps = _at_their_sizes(working, request)
    alpha, paper = any(map(has_alpha, pictures)), options.preset == "paper"
    if request.limits.neural:
        materials = [without_alpha(Material(picture, maps)) for picture in pictures]
        pictures, maps = [material.colour for material in materials], materials[0].maps

    pixels, boxes = atlas.pack(pictures) if len(pictures) > 1 else (pictures[0], ())
    mask = atlas.equal_weights(boxes) > 0 if boxes else None
    prepared = Prepared(
        Exemplar(pixels, mask, boxes, choose_transforms(options.guides, paper=paper)),
        Canvas(request.shape, bool(options.tile)),
        make_guides(options.guides, pixels, request.shape, paper=paper),
        maps,
        working,
        add_alpha=alpha and request.limits.neural,
        is_material=isinstance(given, Material),
    )
    if options.across is not None:
        return _as_strip(prepared, options.across)
    rotated = options.guides.orientation is not None or (options.guides.rotations or 1) > 1
    return _fit_to_tile(prepared) if options.tile and not boxes and not rotated else prepared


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


def _at_their_sizes(
    working: Working, request: Request
) -> tuple[list[Pixels], Mapping[str, Pixels]]:
    options, shapes = request.options, request.exemplar_shapes
    resized = nearest_at_size if working.keep_colours else at_size
    maps = {name: resized(picture, shapes[0]) for name, picture in working.maps.items()}
    if working.keep_colours:
        return list(map(resized, working.pictures, shapes)), maps
    resampled, asked = bool(options.tile) or options.guides.augmented, options.scale is not None
    return at_sizes(working.pictures, shapes, resampled=resampled, asked=asked), maps


def _count_sizes(working: Working, request: Request) -> None:
    """Plain patch synthesis compiles only in its stages, which have a bound of their own."""
    options, shapes = request.options, [picture.shape for picture in working.pictures]
    guided = options.guides.kinds or options.guides.augmented
    extras = guided or options.tile or options.scale or working.maps or working.rescaled
    if extras or len(shapes) > 1 or (options.method, options.preset) != ("patch", "fast"):
        count_size((request.shape, *shapes, *request.exemplar_shapes))


def _fit_to_tile(prepared: Prepared) -> Prepared:
    """Stretched so that a regular pattern fits the canvas a whole number of times."""
    pixels, canvas = jnp.asarray(prepared.exemplar.pixels), prepared.canvas
    stretch, lattice = fit_lattice(pixels, jnp.asarray(opaque(pixels)), canvas.shape)
    if prepared.working.keep_colours and not _is_identity(stretch):
        return prepared
    if isinstance(stretch, jax.core.Tracer) or lattice.sinusoids.amplitudes.any():
        prepared = prepared._replace(canvas=canvas._replace(lattice=lattice))
    return _stretched(prepared, stretch)


def _as_strip(prepared: Prepared, across: int) -> Prepared:
    strip = Strip(prepared.exemplar.shape, prepared.canvas.shape, across)
    stretch, periods = fit_period(prepared.exemplar.pixels, strip.shape[1 - across], across)
    if prepared.working.keep_colours:
        periods *= jnp.all(stretch == np.eye(2))
    else:
        prepared = _stretched(prepared, stretch)
    exemplar, mask = prepared.exemplar, prepared.exemplar.mask
    guides = {
        kind: GuideMaps(strip.source(source), strip.target(target))
        for kind, (source, target, _) in prepared.guides.items()
    }
    return prepared._replace(
        exemplar=exemplar._replace(
            pixels=strip.source(exemplar.pixels), mask=None if mask is None else strip.source(mask)
        ),
        canvas=Canvas(strip.tile, tile=True),
        guides=guides | {"place": strip.places(exemplar.pixels, periods)},
        maps={name: strip.source(picture) for name, picture in prepared.maps.items()},
        strip=strip,
    )


def _stretched(prepared: Prepared, stretch: Float[Array, "2 2"]) -> Prepared:
    """The exemplar with its guide maps and its material's maps."""
    if _is_identity(stretch):
        return prepared
    exemplar, exact = prepared.exemplar, jnp.all(stretch == np.eye(2))

    def stretched(picture: Pixels) -> Array:
        return jnp.where(exact, picture, warp(picture, stretch))

    mask = within(affine_positions(stretch, exemplar.shape), exemplar.shape)
    return prepared._replace(
        exemplar=exemplar._replace(pixels=stretched(exemplar.pixels), mask=mask),
        guides={
            kind: pair._replace(source=warp_guide(pair.source, kind, stretch))
            for kind, pair in prepared.guides.items()
        },
        maps={name: stretched(picture) for name, picture in prepared.maps.items()},
    )


def _is_identity(stretch: Float[Array, "2 2"]) -> bool:
    """One that is traced is not known to be."""
    return not isinstance(stretch, jax.core.Tracer) and np.array_equal(stretch, np.eye(2))

"""From the pictures that a caller gave to what a method takes, and from its result back again."""

import math
from collections.abc import Callable, Mapping
from functools import partial
from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from texjax.arrays import Pixels, Shape, colour_of, has_alpha, opaque
from texjax.errors import InputError
from texjax.guides.maps import Guides, label_maps, orientation_maps, progression_maps, warp_guide
from texjax.guides.progression import estimate_progression
from texjax.images import atlas, normals
from texjax.images.augmentation import affine_positions, augment, choose_transforms, warp, within
from texjax.images.exemplar import Canvas, Exemplar
from texjax.images.filling import fill_by_offsets
from texjax.images.lattice import fit_lattice
from texjax.images.periods import close_periods
from texjax.images.strips import Strip, fit_period
from texjax.inputs.guides import GuideOptions
from texjax.inputs.materials import Material
from texjax.inputs.memory import check_programs
from texjax.inputs.methods import Neural
from texjax.inputs.normal_maps import Normals
from texjax.inputs.pictures import AS_DATA, by_channel, is_grey
from texjax.inputs.requests import Request, listed
from texjax.inputs.tracing import is_traced, namespace, readable, surely
from texjax.inputs.working import Working, to_working
from texjax.losses.guided_correspondence import GuideMaps
from texjax.patch.fast import LARGEST_FLOWED, LARGEST_JOINT, has_room
from texjax.patch.field import NearestNeighbourField, Result
from texjax.patch.laying import Courses, Laying
from texjax.runtime.stepwise import run_part
from texjax.synthesis.patterns import courses_for, note_stretch, rigid_periods
from texjax.synthesis.resizing import at_sizes, map_at_size, nearest_at_size, with_cut_out_bled
from texjax.synthesis.surfaces import completed, with_estimates

# Bytes of memory at the peak, fitted to the measurements in docs/performance.md.
_PER_VALUE = 8  # of the exemplar and the result. A map's are held at other times, and count less.
_PER_MATCHED_VALUE = 13  # more for each value of a material under best
_PER_FLOW_PIXEL = 60  # of the result, at the quilt's scale
_NETWORK = 500_000_000  # for its programs
_OF_A_BLOCK = 0.6  # the share of its allowance that a neural method uses


class Prepared(NamedTuple):
    """What a method takes, and what is needed to give its result the kind of what was given."""

    request: Request
    exemplar: Exemplar
    canvas: Canvas
    guides: Guides
    working: Working  # with its maps aligned to the exemplar
    add_alpha: bool
    is_material: bool
    strip: Strip | None = None
    stretch: Array | None = None  # by which a pattern was made to fit a tile
    drop_alpha: bool = False  # which only marks what is excluded
    courses: Courses | None = None  # if it may be laid as whole elements
    unstretched: "Prepared | None" = None  # to lay those from

    @property
    def maps(self) -> Mapping[str, Pixels]:
        return self.working.maps

    def with_maps(self, change: Callable[[Pixels, Pixels], Pixels]) -> "Prepared":
        """Replace each map by `change(map, its channels of labels)`."""
        maps = {name: change(each, self.working.labels[name]) for name, each in self.maps.items()}
        return self._replace(working=self.working._replace(maps=maps))

    def finish(self, result: Result) -> Array | Material:
        """Draw the maps by the result's field, and undo what `prepare` did."""
        (image, field), drawn = result, {}
        if field is not None:
            kinds, labels = self.working.normals, self.working.labels
            drawn = {n: self._draw_map(field, kinds[n], labels[n], m) for n, m in self.maps.items()}
            if self.working.keep_colours:
                image = self._draw_map(field, Normals(), np.ones(1, bool), self.exemplar.pixels)
        if self.request.options.method.neural:  # whose steps would part equal channels
            grey = is_grey(self.exemplar.pixels)
            image = jnp.where(grey, jnp.mean(image, -1, keepdims=True), image)
        if self.add_alpha:
            image = jnp.pad(image, ((0, 0), (0, 0), (0, 1)), constant_values=1)
        if self.drop_alpha:
            image = image[..., :-1]
        if self.strip:
            image, drawn = jax.tree.map(self.strip.cut, (image, drawn))
        material, options = self.working.restore(image, drawn), self.request.options
        if options.relief:
            shape = self.request.exemplar_shapes[0]
            material = completed(material, shape, options.relief, options.wraps)
        return material if self.is_material else cast(Array, material.colour)

    def laid(self, laying: Laying) -> Array | Material:
        """Draw the result from whole elements."""
        own = self.unstretched or self
        image = laying.draw_map(own.exemplar.pixels, np.array([self.working.keep_colours]))
        return own.finish(Result(image, laying))

    def _draw_map(
        self, field: NearestNeighbourField | Laying, kind: Normals, labels: Pixels, picture: Pixels
    ) -> Array:
        if len(transforms := self.exemplar.transforms) > 1:
            copied = partial(augment, picture, transforms)
            copies = by_channel(labels, partial(copied, interpolate=False), copied)
            picture = atlas.as_atlas(normals.turned(copies, kind, transforms, picture))
        if self.working.keep_colours:
            return field.copy(picture)
        result = field.draw_map(picture, labels)
        if isinstance(field, Laying) and picture.shape[-1] > 1:
            (mirrored,) = normals.turned(result[None], kind, field.mirror[None], picture)
            result = jnp.where(field.backward[..., None], mirrored, result)
        if kind.unit is False or picture.shape[-1] < 3:
            return result
        return jnp.where(kind.unit, normals.normalised(result), result)


def prepare(given: object, request: Request, stretch: Array | None = None) -> Prepared:
    """Bring a checked exemplar to the range, the size and the layout that the core works in.

    A `stretch` takes the place of the one that it would be given, to align it with another.
    """
    _check_memory(given, request)
    options, material = request.options, request.options.material
    if options.relief:
        given, material = with_estimates(given, material, options.relief)
    working = with_cut_out_bled(to_working(*listed(given), material))
    pictures, maps = _at_their_sizes(working, request)
    alpha, paper = any(map(has_alpha, pictures)), options.method.preset == "paper"
    if options.exclude is not None:
        pictures = [_without(options.exclude, pictures[0])]
    if options.method.neural:
        materials = [without_alpha(Material(picture, maps)) for picture in pictures]
        pictures, maps = [material.colour for material in materials], materials[0].maps

    pixels, boxes = atlas.pack(pictures) if len(pictures) > 1 else (pictures[0], ())
    mask = atlas.equal_weights(boxes) > 0 if boxes else None
    prepared = Prepared(
        request,
        Exemplar(pixels, mask, boxes, _transforms(options.guides, paper=paper)),
        Canvas(request.shape, bool(options.tile)),
        make_guides(options.guides, pixels, request.shape, paper=paper),
        working._replace(maps=maps),
        add_alpha=alpha and options.method.neural,
        is_material=isinstance(given, Material),
        stretch=stretch,
        drop_alpha=options.exclude is not None and not (alpha or options.method.neural),
    )
    if options.lays_elements and not boxes and (courses := courses_for(pixels, request)):
        if courses.found is True:
            return prepared._replace(courses=courses)
        prepared = prepared._replace(courses=courses, unstretched=prepared)
    if options.lays_elements and not boxes:
        prepared = prepared._replace(canvas=prepared.canvas._replace(periods=rigid_periods(pixels)))
    rotated = options.guides.orientation is not None or (options.guides.rotations or 1) > 1
    if options.across is not None:
        prepared = _as_strip(prepared, options.across)
    elif options.tile and not boxes and not rotated:
        prepared = _fit_to_tile(prepared)
    if has_alpha(pixels) and not paper:
        _check_room(prepared)
    return prepared


def _without(marked: Pixels, picture: Pixels) -> Pixels:
    """Make the marked part of a picture transparent, with the fringe that a filter would read."""
    from texjax.inputs.filters import enlarged, grown  # SciPy takes a while to import.

    xp, marks = namespace(picture := readable(picture), marked), marked[..., None].astype("f4")
    hidden = grown(enlarged(marks, picture.shape[:2])[..., 0] > 0, 3)[..., None]
    alpha = picture[..., -1:] if has_alpha(picture) else np.float32(1)
    return xp.concat([colour_of(picture), alpha * ~hidden], axis=-1)


def make_guides(options: GuideOptions, exemplar: Pixels, shape: Shape, *, paper: bool) -> Guides:
    """Stretch the source's guide maps over the exemplar, and the target's over the result."""
    size, guides = (len(exemplar), exemplar.shape[1]), {}
    if options.labels is not None:
        *pair, count = options.labels
        guides["labels"] = run_part(label_maps, *pair, count=count, size=size, shape=shape)
    if options.progression is not None:
        given, target = options.progression
        source = run_part(estimate_progression, exemplar) if isinstance(given, str) else given
        guides["progression"] = run_part(
            progression_maps, source, target, size=size, shape=shape, paper=paper
        )
    if options.orientation is not None:
        guides["orientation"] = run_part(
            orientation_maps, exemplar, options.orientation, shape=shape
        )
    return guides


def _transforms(options: GuideOptions, *, paper: bool) -> np.ndarray:
    """Choose the copies that were asked for, or else the preset's for these guides."""
    if options.orientation is not None:
        return choose_transforms(options.rotations or (8 if paper else None), flips=options.flips)
    flips = options.flips or (paper and bool(options.kinds))
    return choose_transforms(options.rotations or 1, flips=flips)


def without_alpha(material: Material) -> Material:
    """Fill transparent pixels from the rest, since a network sees every pixel."""
    maps, known = material.maps, opaque(material.colour)
    colour = jnp.asarray(colour_of(material.colour))
    if surely(known):
        return Material(colour, maps)
    layers = run_part(fill_by_offsets, jnp.concatenate([colour, *maps.values()], -1), colour, known)
    ends = np.cumsum([layer.shape[-1] for layer in (colour, *maps.values())])
    colour, *filled = jnp.split(layers, ends[:-1], axis=-1)
    return Material(colour, dict(zip(maps, filled, strict=True)))


def _at_their_sizes(
    working: Working, request: Request
) -> tuple[list[Pixels], Mapping[str, Pixels]]:
    options, shapes = request.options, request.exemplar_shapes
    maps = {n: map_at_size(each, shapes[0], working.labels[n]) for n, each in working.maps.items()}
    if working.keep_colours:
        return list(map(nearest_at_size, working.pictures, shapes)), maps
    resampled, asked = bool(options.tile) or options.guides.augmented, options.scale is not None
    return at_sizes(working.pictures, shapes, resampled=resampled, asked=asked), maps


def _fit_to_tile(prepared: Prepared) -> Prepared:
    """Stretch the exemplar so that a regular pattern fits the canvas a whole number of times."""
    pixels, canvas = prepared.exemplar.pixels, prepared.canvas
    stretch, lattice = run_part(fit_lattice, pixels, opaque(pixels), shape=canvas.shape)
    if (periods := canvas.periods) is not None:
        sides = np.array(canvas.shape, np.float32)
        exact, periods = map(readable, run_part(close_periods, periods, sides))
        stretch, lattice = jnp.where(periods.any(), exact, stretch), lattice.only_if(~periods.any())
    if prepared.working.keep_colours:  # Stretching blends, so only a lattice that fits is closed.
        lattice = lattice.only_if(_is_identity(stretch))
        periods = None if periods is None else periods * _is_identity(stretch)
    else:
        prepared = _stretched(prepared, stretch)
    unled = surely(readable(lattice.sinusoids.amplitudes) == 0)
    canvas = canvas._replace(lattice=None if unled else lattice, periods=periods)
    return prepared._replace(canvas=canvas)


def _as_strip(prepared: Prepared, across: int) -> Prepared:
    strip = Strip(prepared.exemplar.shape, prepared.canvas.shape, across)
    length = strip.shape[1 - across]
    stretch, periods = run_part(fit_period, prepared.exemplar.pixels, length=length, across=across)
    if prepared.working.keep_colours:
        periods *= _is_identity(stretch)
    else:
        prepared = _stretched(prepared, stretch)
    exemplar, mask = prepared.exemplar, prepared.exemplar.mask
    guides = {
        kind: GuideMaps(strip.source(source), strip.target(target))
        for kind, (source, target, _) in prepared.guides.items()
    }
    return prepared.with_maps(lambda picture, _: strip.source(picture))._replace(
        exemplar=exemplar._replace(
            pixels=strip.source(exemplar.pixels), mask=None if mask is None else strip.source(mask)
        ),
        canvas=Canvas(strip.tile, tile=True),
        guides=guides | {"place": strip.places(exemplar.pixels, periods)},
        strip=strip,
    )


def _stretched(prepared: Prepared, stretch: Float[Array, "2 2"]) -> Prepared:
    """Stretch the exemplar, with its guide maps and its material's maps."""
    stretch = stretch if prepared.stretch is None else prepared.stretch
    prepared = prepared._replace(stretch=stretch)
    note_stretch(1 / readable(stretch).diagonal())
    if surely(exact := _is_identity(stretch)):
        return prepared

    def stretched(picture: Pixels, labels: Pixels) -> Array:
        warped = partial(run_part, warp, picture, stretch)
        return jnp.where(
            exact, picture, by_channel(labels, partial(warped, interpolate=False), warped)
        )

    exemplar = prepared.exemplar
    mask = within(affine_positions(stretch, exemplar.shape), exemplar.shape)
    return prepared.with_maps(stretched)._replace(
        exemplar=exemplar._replace(pixels=stretched(exemplar.pixels, np.zeros(1, bool)), mask=mask),
        guides={
            kind: pair._replace(source=warp_guide(pair.source, kind, stretch))
            for kind, pair in prepared.guides.items()
        },
    )


def _is_identity(stretch: Float[Array, "2 2"]) -> Pixels:
    return (readable(stretch) == np.eye(2)).all()


def _check_memory(given: object, request: Request) -> None:
    """Refuse a synthesis for which too little memory is free."""
    (pictures, maps), options, method = listed(given), request.options, request.options.method
    colours, others = pictures[0].shape[-1], [each.shape[-1] for each in maps.values()]
    others += [3, 1] * bool(options.relief)
    own, result = sum(map(math.prod, request.exemplar_shapes)), math.prod(request.shape)
    source = own * len(_transforms(options.guides, paper=method.preset == "paper"))
    values = source * (colours + 0.75 * max(others, default=0))
    values += result * (colours + 0.6 * sum(others))
    values += bool(options.tile) * own * (colours + sum(others)) * 0.6  # which are stretched
    needed = _PER_VALUE * values
    if isinstance(method, Neural):
        allowance = min(method.bytes_per_pixel[method.preset] * result, options.memory * 1e9)
        needed += _NETWORK + _OF_A_BLOCK * allowance
    elif method.preset == "best":
        joint = bool(others) and own <= LARGEST_JOINT
        needed += _PER_MATCHED_VALUE * own * (colours + sum(others)) * joint
        needed += _PER_FLOW_PIXEL * result * min(448**2 / own, 1) * (result <= LARGEST_FLOWED)
    (rows, columns), (height, width) = request.exemplar_shapes[0], request.shape
    work = f"making {width}x{height} from {request.names[0]} at {columns}x{rows}"
    check_programs(
        0, needed, work, f"Choose a smaller size or scale{', or --memory' * method.neural}."
    )


def _check_room(prepared: Prepared) -> None:
    """Refuse an exemplar in which no block fits between the transparent parts."""
    if surely(opaque(prepared.exemplar.pixels)) or is_traced():
        return
    fits, room = has_room(prepared.exemplar, prepared.canvas)
    if surely(~fits):
        name, excluded = " and ".join(prepared.request.names), prepared.request.options.exclude
        raise InputError(
            f"{name} is too transparent: patch synthesis needs an opaque square of about {room} "
            f"pixels. {AS_DATA}"
            if excluded is None
            else f"the mask to exclude leaves too little of {name}: patch synthesis needs a square "
            f"of about {room} pixels. Exclude less."
        )

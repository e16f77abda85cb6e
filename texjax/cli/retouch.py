"""`texjax inpaint`, `seamless` and `extend`: drawing part of a picture, and keeping the photo."""

from collections.abc import Sequence
from functools import partial
from typing import Annotated

from typer import Argument, Context, Option

import texjax
from texjax.arrays import colour_of
from texjax.cli import files, jobs, options, terminal
from texjax.cli.options import Preparation
from texjax.inputs.corners import parse_numbers
from texjax.inputs.masks import check_extend, check_inpaint, check_seamless
from texjax.inputs.notes import note_large_hole, note_normal_maps
from texjax.inputs.numbers import parse_size

Photo = Annotated[str, Argument(metavar="IMAGE|FOLDER", help="The photo, or a folder of them.")]
More = Annotated[
    list[str] | None, Argument(metavar="[MORE]...", help="Further ones, if -o is a folder.")
]
_PRESET = Option(metavar="best|fast", help="fast is quicker than best, and breaks more lines.")
Preset = Annotated[str, _PRESET]
KeepLocation = Annotated[
    bool, Option("--keep-location", help="Keep where the photo was taken, in its EXIF.")
]
_UNEVEN = 0.35  # the range of the light's logarithm that shows as a grid


def inpaint(
    context: Context,
    image: Photo,
    output: options.FileOrFolder,
    more: More = None,
    mask: Annotated[
        str | None,
        Option(
            metavar="FILE",
            help="White marks the hole. Default: voids, or else what is transparent.",
        ),
    ] = None,
    invert_mask: Annotated[bool, Option("--invert-mask", help="Black marks the hole.")] = False,
    grow: Annotated[
        int, Option(metavar="N", help="Widen the hole by N pixels, to take in a fringe.")
    ] = 0,
    tile: Annotated[
        bool, Option("--tile", help="It is a tile, so a hole at one edge goes on at the other.")
    ] = False,
    method: Annotated[
        str,
        Option(metavar="patch|guided", help="guided takes a minute more, and joins up more lines."),
    ] = "patch",
    preset: Annotated[str | None, _PRESET] = None,
    maps: options.Maps = None,
    map_kinds: options.MapKinds = None,
    alpha: options.Alpha = "transparency",
    keep_colours: options.KeepColours = False,
    seed: options.Seed = 0,
    count: options.Count = 1,
    steps: options.Steps = None,
    backbone: options.Network = None,
    weights: options.Weights = None,
    keep_location: KeepLocation = False,
    overwrite: options.Overwrite = False,
) -> None:
    """Fill a hole in a photo from its surroundings."""

    def plan(inputs: files.Inputs, names: Sequence[str], maps: Sequence[str]) -> jobs.Job:
        photo = inputs.exemplars(jobs.only(names), maps, alpha, voids=True)
        material = options.material(alpha, maps, map_kinds, keep_colours)
        marks = None if mask is None else inputs.mask(mask)
        hole = check_inpaint(
            photo.subject,
            marks,
            invert_mask=invert_mask,
            method=method,
            preset=preset,
            grow=grow,
            steps=steps,
            backbone=backbone or weights,
            material=material,
            names=(names[0], mask or ""),
        )
        if mask is not None:
            note_large_hole(hole, names[0], mask, inverted=invert_mask)
        note_normal_maps(photo.subject, material)

        def bind() -> jobs.Make:
            return partial(
                texjax.inpaint,
                mask=marks,
                invert_mask=invert_mask,
                grow=grow,
                tile=tile,
                method=method,
                preset=preset,
                steps=steps,
                **material._asdict(),
            )

        return jobs.Job(bind, photo, hole.shape, opaque=mask is None, retouched=True)

    network = method == "guided", backbone, weights
    to = jobs.Results(output, seed, count, overwrite, context.params, *network, keep_location)
    jobs.run("inpaint", plan, [image, *(more or ())], maps, to)


def seamless(
    context: Context,
    image: Photo,
    output: options.FileOrFolder,
    more: More = None,
    border: Annotated[
        float,
        options.factor_option(
            "--border", "The width that may change, as a share of the shorter side."
        ),
    ] = 0.125,
    preset: Preset = "best",
    tile_x: options.TileX = False,
    tile_y: options.TileY = False,
    crop: options.Crop = None,
    corners: options.Corners = None,
    even_light: options.EvenLight = False,
    light_strength: options.LightStrength = None,
    light_radius: options.LightRadius = None,
    maps: options.Maps = None,
    map_kinds: options.MapKinds = None,
    alpha: options.Alpha = "transparency",
    keep_colours: options.KeepColours = False,
    seed: options.Seed = 0,
    count: options.Count = 1,
    keep_location: KeepLocation = False,
    overwrite: options.Overwrite = False,
) -> None:
    """Make a photo tile at its own size, changing only its border."""
    from texjax.retouching.lighting import measure_light

    tile = options.tiling(False, tile_x, tile_y) or True
    preparation = Preparation(crop, corners, even_light, light_strength, light_radius)
    preparation.check()

    def plan(inputs: files.Inputs, names: Sequence[str], maps: Sequence[str]) -> jobs.Job:
        material = options.material(alpha, maps, map_kinds, keep_colours)
        photo = preparation.cut(inputs.exemplars(jobs.only(names), maps, alpha), material)
        check_seamless(photo.subject, border, names[0], preset=preset, material=material)
        note_normal_maps(photo.subject, material)
        if tile is True and not (preparation.evens_light or keep_colours):
            light = measure_light(colour_of(photo.images[0]))
            if light.max() - light.min() > _UNEVEN:
                terminal.say(
                    f"note: the light in {names[0]} looks uneven, which shows as a grid once it is "
                    "tiled. --even-light takes that out."
                )

        def bind() -> jobs.Make:
            return partial(
                texjax.seamless, border=border, preset=preset, tile=tile, **material._asdict()
            )

        photo = preparation.lit(photo, material)
        return jobs.Job(bind, photo, photo.images[0].shape[:2], retouched=True)

    to = jobs.Results(output, seed, count, overwrite, context.params, keep_location=keep_location)
    jobs.run("seamless", plan, [image, *(more or ())], maps, to)


def extend(
    context: Context,
    image: Photo,
    output: options.FileOrFolder,
    size: Annotated[str, Option(metavar="WxH|N|2K", help="The result's size.")],
    more: More = None,
    at: Annotated[
        str | None,
        Option(
            metavar="X,Y", help="Where the photo's top left corner goes. Default: it is centred."
        ),
    ] = None,
    preset: Preset = "best",
    crop: options.Crop = None,
    corners: options.Corners = None,
    maps: options.Maps = None,
    map_kinds: options.MapKinds = None,
    alpha: options.Alpha = "transparency",
    keep_colours: options.KeepColours = False,
    seed: options.Seed = 0,
    count: options.Count = 1,
    keep_location: KeepLocation = False,
    overwrite: options.Overwrite = False,
) -> None:
    """Grow a photo outward, and change none of its own pixels."""
    shape, place, preparation = parse_size(size), None, Preparation(crop, corners)
    assert shape is not None
    preparation.check()
    if at is not None:
        x, y = parse_numbers(at, "--at", "X,Y")
        place = round(x), round(y)

    def plan(inputs: files.Inputs, names: Sequence[str], maps: Sequence[str]) -> jobs.Job:
        material = options.material(alpha, maps, map_kinds, keep_colours)
        photo = preparation.cut(inputs.exemplars(jobs.only(names), maps, alpha), material)
        _, (rows, columns) = check_extend(
            photo.subject, shape, place, names[0], preset=preset, material=material
        )
        note_normal_maps(photo.subject, material)

        def bind() -> jobs.Make:
            return partial(
                texjax.extend, shape=shape, at=place, preset=preset, **material._asdict()
            )

        return jobs.Job(bind, photo.moved(columns.start, rows.start), shape, retouched=True)

    to = jobs.Results(output, seed, count, overwrite, context.params, keep_location=keep_location)
    jobs.run("extend", plan, [image, *(more or ())], maps, to)

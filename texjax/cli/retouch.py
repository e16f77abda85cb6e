"""`texjax inpaint` and `texjax seamless`: changing part of a photo, and keeping the rest."""

from functools import partial
from typing import Annotated

from typer import Argument, Option

import texjax
from texjax.cli import files, options, terminal
from texjax.cli.parsing import factor
from texjax.inputs.limits import LIMITS
from texjax.inputs.masks import check_inpaint, check_seamless
from texjax.inputs.notes import note_large_hole, note_normal_maps
from texjax.inputs.pictures import colour_of
from texjax.io.output_files import OutputFiles

Photo = Annotated[str, Argument(metavar="IMAGE", help="The photo.")]
Preset = Annotated[
    str, Option(metavar="fast|best", help="best takes seconds more, and joins up more lines.")
]
_UNEVEN = 0.35  # the range of the light's logarithm that shows as a grid


def inpaint(
    image: Photo,
    output: options.Output,
    mask: Annotated[
        str | None,
        Option(metavar="FILE", help="White marks the hole. Default: the image's transparent part."),
    ] = None,
    invert_mask: Annotated[bool, Option("--invert-mask", help="Black marks the hole.")] = False,
    method: Annotated[
        str,
        Option(metavar="patch|guided", help="guided takes a minute more, and joins up more lines."),
    ] = "patch",
    preset: Preset = "fast",
    maps: options.Maps = None,
    map_kinds: options.MapKinds = None,
    alpha: options.Alpha = "transparency",
    seed: options.Seed = 0,
    count: options.Count = 1,
    steps: options.Steps = None,
    backbone: options.Network = None,
    weights: options.Weights = None,
) -> None:
    """Fill a hole in a photo from its surroundings."""
    files.check_result_flags(output, seed, count)
    inputs = files.Inputs(weights)
    photo = inputs.exemplars([image], maps, alpha)
    material = options.material(alpha, maps, map_kinds)
    marks = None if mask is None else inputs.mask(mask)
    hole = check_inpaint(
        photo.subject,
        marks,
        invert_mask=invert_mask,
        method=method,
        preset=preset,
        steps=steps,
        backbone=backbone or weights,
        material=material,
        names=(image, mask or ""),
    )
    outputs = OutputFiles(output, count, photo, opaque=mask is None, retouched=True)
    if mask is not None:
        note_large_hole(hole, image, mask, inverted=invert_mask)
    outputs.check(hole.shape, inputs)
    note_normal_maps(photo.subject, material)

    network = files.load_backbone(backbone, weights) if LIMITS[method].neural else None
    make = partial(
        texjax.inpaint,
        mask=marks,
        invert_mask=invert_mask,
        method=method,
        preset=preset,
        steps=steps,
        alpha=alpha,
        map_kinds=material.map_kinds,
    )
    files.write_results("inpaint", make, seed, photo.subject, outputs, backbone=network)


def seamless(
    image: Photo,
    output: options.Output,
    border: Annotated[
        float,
        Option(
            metavar="F",
            parser=factor("--border"),
            help="The width that may change, as a share of the shorter side.",
        ),
    ] = 0.125,
    preset: Preset = "fast",
    even_light: options.EvenLight = False,
    maps: options.Maps = None,
    map_kinds: options.MapKinds = None,
    alpha: options.Alpha = "transparency",
    seed: options.Seed = 0,
    count: options.Count = 1,
) -> None:
    """Make a photo tile at its own size, changing only its border."""
    from texjax.images.lighting import measure_light

    files.check_result_flags(output, seed, count)
    inputs = files.Inputs()
    photo = inputs.exemplars([image], maps, alpha)
    material = options.material(alpha, maps, map_kinds)
    check_seamless(photo.subject, border, image, preset=preset, material=material)
    outputs = OutputFiles(output, count, photo, retouched=True)
    outputs.check(photo.images[0].shape[:2], inputs)
    note_normal_maps(photo.subject, material)
    if even_light:
        photo = photo.apply(texjax.even_light)
    elif (
        light := measure_light(colour_of(photo.images[0])).mean(-1)
    ).max() - light.min() > _UNEVEN:
        terminal.say(
            f"note: the light in {image} looks uneven, which shows as a grid once it is tiled. "
            "--even-light takes that out."
        )
    make = partial(
        texjax.seamless, border=border, preset=preset, alpha=alpha, map_kinds=material.map_kinds
    )
    files.write_results("seamless", make, seed, photo.subject, outputs)

"""`texjax inpaint` and `texjax seamless`: changing part of a photo, and keeping the rest."""

from functools import partial
from typing import Annotated

from typer import Argument, Option

import texjax
from texjax.cli import files, options, terminal
from texjax.inputs.limits import LIMITS
from texjax.inputs.masks import check_inpaint, check_seamless
from texjax.inputs.notes import note_large_hole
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
    seed: options.Seed = 0,
    count: options.Count = 1,
    steps: options.Steps = None,
    backbone: options.Network = None,
    weights: options.Weights = None,
) -> None:
    """Fill a hole in a photo from its surroundings."""
    files.check_result_flags(output, seed, count)
    inputs = files.Inputs(weights)
    photo, marks = inputs.exemplars([image], maps), None if mask is None else inputs.image(mask)
    hole = check_inpaint(
        photo.subject,
        marks,
        invert_mask=invert_mask,
        method=method,
        preset=preset,
        steps=steps,
        backbone=backbone or weights,
        names=(image, mask or ""),
    )
    outputs = OutputFiles(output, count, photo, opaque=mask is None)
    if mask is not None:
        note_large_hole(hole, image, mask, inverted=invert_mask)
    outputs.check(hole.shape, inputs)

    network = files.load_backbone(backbone, weights) if LIMITS[method].neural else None
    make = partial(
        texjax.inpaint,
        mask=marks,
        invert_mask=invert_mask,
        method=method,
        preset=preset,
        steps=steps,
    )
    files.write_results("inpaint", make, seed, photo.subject, outputs, backbone=network)


def seamless(
    image: Photo,
    output: options.Output,
    border: Annotated[
        float,
        Option(metavar="F", help="The width that may change, as a share of the shorter side."),
    ] = 0.125,
    preset: Preset = "fast",
    even_light: options.EvenLight = False,
    maps: options.Maps = None,
    seed: options.Seed = 0,
    count: options.Count = 1,
) -> None:
    """Make a photo tile at its own size, changing only its border."""
    from texjax.images.lighting import measure_light

    files.check_result_flags(output, seed, count)
    inputs = files.Inputs()
    photo = inputs.exemplars([image], maps)
    check_seamless(photo.subject, border, image, preset=preset)
    outputs = OutputFiles(output, count, photo)
    outputs.check(photo.images[0].shape[:2], inputs)
    if even_light:
        photo = photo.apply(texjax.even_light)
    elif (light := measure_light(photo.images[0]).mean(-1)).max() - light.min() > _UNEVEN:
        terminal.say(
            f"note: the light in {image} looks uneven, which shows as a grid once it is tiled. "
            "--even-light takes that out."
        )
    make = partial(texjax.seamless, border=border, preset=preset)
    files.write_results("seamless", make, seed, photo.subject, outputs)

"""`texjax transfer` and `texjax edit`: redrawing a picture by guided correspondence."""

from functools import partial
from typing import Annotated

from typer import Argument, Option

import texjax
from texjax.cli import files, options
from texjax.cli.parsing import factor
from texjax.inputs.requests import Options, check_edit, check_transfer
from texjax.inputs.sizes import parse_size
from texjax.io.output_files import OutputFiles


def transfer(
    exemplar: options.Exemplar,
    content: Annotated[str, Argument(metavar="CONTENT", help="The picture to redraw.")],
    output: options.Output,
    size: Annotated[
        str | None,
        Option(metavar="WxH|N", help="Default: the content's, up to the area of 768x768."),
    ] = None,
    strength: Annotated[
        float,
        Option(
            metavar="F",
            parser=factor("--strength"),
            help="Above 1 shows more of the content, and below 1 less.",
        ),
    ] = 1.0,
    preset: options.Preset = "fast",
    seed: options.Seed = 0,
    count: options.Count = 1,
    scale: options.Scale = None,
    steps: options.Steps = None,
    flips: options.Flips = False,
    rotations: options.Rotations = None,
    backbone: options.Network = None,
    weights: options.Weights = None,
) -> None:
    """Redraw a picture in a texture."""
    shape, inputs = parse_size(size), files.Inputs(weights)
    files.check_result_flags(output, seed, count)
    source, picture = inputs.exemplars([exemplar]), inputs.colours(content)
    asked = Options("guided", preset, scale, steps, inputs.guides(flips=flips, rotations=rotations))
    request = check_transfer(source.subject, picture, shape, strength, asked, names=[exemplar])
    outputs = OutputFiles(output, count, source, opaque=True)
    outputs.check(request.shape, inputs)

    network = files.load_backbone(backbone, weights)
    make = partial(
        texjax.transfer,
        content=picture,
        shape=shape,
        preset=preset,
        strength=strength,
        scale=scale,
        steps=steps,
        flips=flips,
        rotations=rotations,
    )
    files.write_results("transfer", make, seed, source.subject, outputs, request, backbone=network)


def edit(
    image: Annotated[str, Argument(metavar="IMAGE", help="A photo of an object.")],
    output: options.Output,
    labels: options.Labels = None,
    size: Annotated[
        str | None,
        Option(metavar="WxH|N", help="Default: the photo's, up to the area of 384x384."),
    ] = None,
    preset: options.Preset = "fast",
    seed: options.Seed = 0,
    count: options.Count = 1,
    scale: options.Scale = None,
    steps: options.Steps = None,
    backbone: options.Network = None,
    weights: options.Weights = None,
) -> None:
    """Make a variation on a photo, or move its object to where a label map puts it."""
    shape, inputs = parse_size(size), files.Inputs(weights)
    files.check_result_flags(output, seed, count)
    source, guides = inputs.exemplars([image]), inputs.guides(labels)
    asked = Options("guided", preset, scale, steps, guides)
    request = check_edit(source.subject, shape, asked, name=image)
    outputs = OutputFiles(output, count, source, opaque=True)
    outputs.check(request.shape, inputs)

    network = files.load_backbone(backbone, weights)
    resnet = None if "logits" in network.layers else files.load_backbone("resnet50")
    make = partial(
        texjax.edit, shape=shape, labels=guides.labels, preset=preset, scale=scale, steps=steps
    )
    files.write_results(
        "edit", make, seed, source.subject, outputs, request, backbone=network, classifier=resnet
    )

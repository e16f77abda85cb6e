"""`texjax transfer` and `texjax edit`."""

from typing import Annotated, Any

from typer import Argument, Option

import texjax
from texjax.cli import options
from texjax.cli.job import Job
from texjax.cli.synth import Exemplar
from texjax.inputs.sizes import parse_size


def transfer(
    exemplar: Exemplar,
    content: Annotated[str, Argument(metavar="CONTENT", help="The picture to redraw.")],
    output: options.Output,
    size: Annotated[
        str | None,
        Option(metavar="WxH|N", help="Default: the content's, up to the area of 768x768."),
    ] = None,
    strength: Annotated[
        float, Option(metavar="F", help="Above 1 shows more of the content, and below 1 less.")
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
    from texjax.inputs.requests import Options, check_transfer

    shape = parse_size(size)
    job = Job([exemplar], output, seed, count, weights)
    picture, guides = job.read(content), job.read_guides(flips=flips, rotations=rotations)
    given: dict[str, Any] = {"preset": preset, "scale": scale, "steps": steps, "strength": strength}
    request = check_transfer(
        job.subject,
        picture,
        shape,
        strength,
        Options("guided", preset, scale, steps, guides),
        names=[exemplar],
    )
    job.drop_alpha()
    job.check_outputs(request.shape)
    given |= {"backbone": job.load(backbone), "flips": flips, "rotations": rotations}
    job.run("transfer", texjax.transfer, request, content=picture, shape=shape, **given)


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
    from texjax.inputs.requests import Options, check_edit

    shape = parse_size(size)
    job = Job([image], output, seed, count, weights)
    guides = job.read_guides(labels)
    given: dict[str, Any] = {"preset": preset, "scale": scale, "steps": steps}
    request = check_edit(
        job.subject, shape, Options("guided", preset, scale, steps, guides), name=image
    )
    job.drop_alpha()
    job.check_outputs(request.shape)
    given |= {"backbone": job.load(backbone), "labels": guides.labels}
    if given["backbone"].name == "vgg19":
        given["classifier"] = job.load("resnet50", own=False)
    job.run("edit", texjax.edit, request, shape=shape, **given)

"""`texjax inpaint` and `texjax seamless`."""

from typing import Annotated, Any

from typer import Argument, Option

import texjax
from texjax.cli import options, terminal
from texjax.cli.job import Job

Photo = Annotated[str, Argument(metavar="IMAGE", help="The photo.")]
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
    maps: options.Maps = None,
    seed: options.Seed = 0,
    count: options.Count = 1,
    steps: options.Steps = None,
    backbone: options.Network = None,
    weights: options.Weights = None,
) -> None:
    """Fill a hole in a photo from its surroundings."""
    from texjax.inputs.masks import check_inpaint

    job = Job([image], output, seed, count, weights, maps)
    marks = None if mask is None else job.read(mask)
    given: dict[str, Any] = {"invert_mask": invert_mask, "method": method, "steps": steps}
    names = image, mask or ""
    hole = check_inpaint(job.subject, marks, backbone=backbone or weights, names=names, **given)
    if mask is None:
        job.drop_alpha()
    elif hole.mean() > 0.5:
        terminal.say(
            f"note: {mask} makes {hole.mean():.0%} of {image} the hole. If that is the wrong way "
            f"round, {'leave out' if invert_mask else 'give'} --invert-mask."
        )
    job.check_outputs(hole.shape)
    given["backbone"] = job.load(backbone) if method == "guided" else None
    job.run("inpaint", texjax.inpaint, mask=marks, **given)


def seamless(
    image: Photo,
    output: options.Output,
    border: Annotated[
        float,
        Option(metavar="F", help="The width that may change, as a share of the shorter side."),
    ] = 0.125,
    even_light: options.EvenLight = False,
    maps: options.Maps = None,
    seed: options.Seed = 0,
    count: options.Count = 1,
) -> None:
    """Make a photo tile at its own size, changing only its border."""
    from texjax.images.lighting import measure_light
    from texjax.inputs.masks import check_seamless

    job = Job([image], output, seed, count, maps=maps)
    check_seamless(job.subject, border, image)
    job.check_outputs(job.pictures[0].shape[:2])
    if even_light:
        job.even_light()
    elif (light := measure_light(job.pictures[0]).mean(-1)).max() - light.min() > _UNEVEN:
        terminal.say(
            f"note: the light in {image} looks uneven, which shows as a grid once it is tiled. "
            "--even-light takes that out."
        )
    job.run("seamless", texjax.seamless, border=border)

"""`texjax synth`."""

import math
from typing import Annotated, Any

from typer import Argument, Option

import texjax
from texjax.cli import options, terminal
from texjax.cli.job import Job
from texjax.inputs.sizes import parse_size

_EXEMPLAR = f"A picture of the texture, or an example: {', '.join(texjax.examples.NAMES)}."
Exemplar = Annotated[str, Argument(metavar="EXEMPLAR", help=_EXEMPLAR)]


def synth(
    exemplars: Annotated[
        list[str], Argument(metavar="EXEMPLAR", help=f"{_EXEMPLAR} Several are blended.")
    ],
    output: options.Output,
    size: Annotated[
        str | None,
        Option(
            metavar="WxH|N",
            help="The result's size. Default: 512, in a target map's proportions. For patch, 512 "
            "for every 384 pixels of the exemplar's shorter side, up to 4096.",
        ),
    ] = None,
    method: Annotated[
        str,
        Option(
            metavar="patch|gram|deepcorr|guided",
            help="patch copies pieces, in seconds. The others take minutes: gram paints anew, "
            "deepcorr keeps rows in step too, and guided mends the outlines that patch breaks.",
        ),
    ] = "patch",
    tile: Annotated[bool, Option("--tile", help="Make the opposite edges meet.")] = False,
    maps: options.Maps = None,
    even_light: options.EvenLight = False,
    preset: options.Preset = "fast",
    seed: options.Seed = 0,
    count: options.Count = 1,
    scale: options.Scale = None,
    steps: options.Steps = None,
    labels: options.Labels = None,
    progression: Annotated[
        tuple[str, str] | None,
        Option(
            metavar="SOURCE|auto TARGET",
            help="Two grey maps of a gradual change: as in the exemplar, and as it is wanted.",
        ),
    ] = None,
    orientation: Annotated[
        str | None,
        Option(metavar="TARGET", help="Strokes, or a map of angles, for the lines to follow."),
    ] = None,
    flips: options.Flips = False,
    rotations: options.Rotations = None,
    backbone: options.Network = None,
    weights: options.Weights = None,
    memory: options.Memory = 4.0,
) -> None:
    """Make a texture of any size from an example of it."""
    from texjax.inputs.requests import Options, check_request

    shape = parse_size(size)
    job = Job(exemplars, output, seed, count, weights, maps)
    guides = job.read_guides(labels, progression, orientation, flips, rotations)
    given: dict[str, Any] = {"method": method, "preset": preset, "scale": scale, "steps": steps}
    asked = Options(method, preset, scale, steps, guides, tile, memory)
    request = check_request(
        job.subject, shape, asked, backbone=backbone or weights, names=exemplars
    )
    if request.limits.neural:
        job.drop_alpha()
    job.check_outputs(request.shape)
    area = max(math.prod(request.shape), 256**2)
    if method == "patch" and max(map(math.prod, request.exemplar_shapes)) > 8 * area:
        terminal.say(
            "note: the exemplar is far larger than the result, which will show only a small part "
            "of it. Try a larger --size, or --scale 0.25."
        )

    if even_light:
        job.even_light()
    given |= {"shape": request.shape, "tile": tile, "memory": memory}
    given |= guides._asdict() | {"backbone": job.load(backbone) if request.limits.neural else None}
    job.run(method, texjax.synthesize, request, **given)

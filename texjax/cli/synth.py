"""`texjax synth`: more of a texture, by any method."""

from functools import partial
from typing import Annotated

from typer import Argument, Option

import texjax
from texjax.cli import files, options
from texjax.inputs.notes import note_large_exemplar, note_normal_maps, note_transparency
from texjax.inputs.requests import Options, check_request
from texjax.inputs.sizes import parse_size
from texjax.io.output_files import OutputFiles


def synth(
    exemplars: Annotated[
        list[str],
        Argument(metavar="EXEMPLAR", help=f"{options.EXEMPLAR_HELP} Several are blended."),
    ],
    output: options.Output,
    size: Annotated[
        str | None,
        Option(
            metavar="WxH|N|2K",
            help="The result's size. Default: 512, in a target map's proportions. For patch, 512 "
            "for every 384 pixels of the exemplar's shorter side, up to 4096.",
        ),
    ] = None,
    method: Annotated[
        str,
        Option(
            metavar="patch|gram|deepcorr|guided",
            help="patch copies pieces, in seconds. The others take minutes: gram paints anew, "
            "deepcorr keeps rows in step too, and guided redraws the seams of patch.",
        ),
    ] = "patch",
    tile: Annotated[bool, Option("--tile", help="Make the opposite edges meet.")] = False,
    maps: options.Maps = None,
    map_kinds: options.MapKinds = None,
    alpha: options.Alpha = "transparency",
    even_light: options.EvenLight = False,
    preset: Annotated[
        str,
        Option(
            metavar="fast|best|paper",
            help="best, for patch, takes seconds more and keeps stones and lines whole. "
            "paper is the method as published, and is slow.",
        ),
    ] = "fast",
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
    shape, inputs = parse_size(size), files.Inputs(weights)
    files.check_result_flags(output, seed, count)
    source = inputs.exemplars(exemplars, maps, alpha)
    material = options.material(alpha, maps, map_kinds)
    guides = inputs.guides(labels, progression, orientation, flips, rotations)
    asked = Options(method, preset, scale, steps, guides, tile, memory, material)
    request = check_request(
        source.subject, shape, asked, backbone=backbone or weights, names=exemplars
    )
    outputs = OutputFiles(output, count, source, opaque=request.limits.neural and alpha != "data")
    outputs.check(request.shape, inputs)
    note_large_exemplar(request)
    note_transparency(source.subject, request)
    note_normal_maps(source.subject, material)

    source = source.apply(texjax.even_light) if even_light else source
    network = files.load_backbone(backbone, weights) if request.limits.neural else None
    make = partial(
        texjax.synthesize,
        shape=request.shape,
        method=method,
        preset=preset,
        tile=tile,
        scale=scale,
        steps=steps,
        labels=guides.labels,
        progression=guides.progression,
        orientation=guides.orientation,
        flips=flips,
        rotations=rotations,
        memory=memory,
        alpha=alpha,
        map_kinds=material.map_kinds,
    )
    files.write_results(method, make, seed, source.subject, outputs, request, backbone=network)

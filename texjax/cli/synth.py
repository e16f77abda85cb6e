"""`texjax synth`: more of a texture, by any method."""

from collections.abc import Sequence
from functools import partial
from typing import Annotated

from typer import Argument, Option

import texjax
from texjax.cli import files, jobs, options
from texjax.cli.preparing import Preparation
from texjax.inputs.limits import LIMITS, check_preset
from texjax.inputs.notes import note_large_exemplar, note_normal_maps, note_transparency
from texjax.inputs.numbers import check_scale
from texjax.inputs.requests import Options, check_neural_options, check_request
from texjax.inputs.sizes import parse_size


def synth(
    exemplars: Annotated[
        list[str],
        Argument(
            metavar="EXEMPLAR|FOLDER",
            help=f"{options.EXEMPLAR_HELP} Several are blended into a file.",
        ),
    ],
    output: options.FileOrFolder,
    size: Annotated[
        str | None,
        Option(
            metavar="WxH|N|2K",
            help="The result's size. Default: 512, in a target map's proportions. For patch, 512 "
            "for every 384 pixels of the exemplar's shorter side, up to 4096. A strip is as "
            "broad as the exemplar.",
        ),
    ] = None,
    method: Annotated[
        str,
        Option(
            metavar="patch|gram|deepcorr|guided",
            help="patch copies pieces, in seconds. The others take a minute: gram paints anew, "
            "deepcorr keeps rows in step too, and guided redraws the seams of patch.",
        ),
    ] = "patch",
    tile: Annotated[bool, Option("--tile", help="Make the opposite edges meet.")] = False,
    tile_x: options.TileX = False,
    tile_y: options.TileY = False,
    crop: options.Crop = None,
    corners: options.Corners = None,
    maps: options.Maps = None,
    map_kinds: options.MapKinds = None,
    alpha: options.Alpha = "transparency",
    keep_colours: options.KeepColours = False,
    even_light: options.EvenLight = False,
    light_strength: options.LightStrength = None,
    light_radius: options.LightRadius = None,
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
    shape, tiling = parse_size(size), options.tiling(tile, tile_x, tile_y)
    preparation = Preparation(crop, corners, even_light, light_strength, light_radius)
    preparation.check()
    check_preset(method, preset)
    check_neural_options(method, steps, backbone or weights)
    check_scale(scale)
    neural = LIMITS[method].neural

    def plan(inputs: files.Inputs, names: Sequence[str], maps: Sequence[str]) -> jobs.Job:
        whole = inputs.exemplars(names, maps, alpha)
        material = options.material(alpha, maps, map_kinds, keep_colours)
        source, cut = preparation.cut(whole, material), partial(preparation.cut_guide, whole)
        guides = inputs.guides(labels, progression, orientation, flips, rotations, cut)
        asked = Options(method, preset, scale, steps, guides, tiling, memory, material)
        request = check_request(source.subject, shape, asked, names=names)
        note_large_exemplar(request)
        note_transparency(source.subject, request)
        note_normal_maps(source.subject, material)

        def bind() -> jobs.Make:
            return partial(
                texjax.synthesize,
                shape=request.shape,
                method=method,
                preset=preset,
                tile=tiling,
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
                keep_colours=keep_colours,
            )

        source = preparation.lit(source, material)
        return jobs.Job(bind, source, request.shape, request, opaque=neural and alpha != "data")

    results = jobs.Results(output, seed, count, neural, backbone, weights)
    jobs.run(method, plan, exemplars, maps, results)

"""`texjax synth`, `material`, `transfer` and `edit`, which run a method on an exemplar."""

from collections.abc import Sequence
from functools import partial
from typing import Annotated, cast

import numpy as np
from typer import Argument, Context, Option

from texjax.arrays import Tree
from texjax.cli import files, jobs, options
from texjax.cli.options import Preparation
from texjax.errors import InputError
from texjax.inputs.masks import check_exclude
from texjax.inputs.methods import as_method
from texjax.inputs.notes import note_request
from texjax.inputs.numbers import check_scale, parse_grid, parse_size
from texjax.inputs.pairs import check_pair
from texjax.inputs.requests import Options, Request, check_edit, check_request, check_transfer
from texjax.inputs.roles import Relief
from texjax.io.engines import EngineFiles
from texjax.io.output_files import OutputFiles


def synth(
    context: Context,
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
    grid: Annotated[
        str | None,
        Option(
            metavar="COLUMNSxROWS|none",
            help="How many tiles or bricks the exemplar holds, if patch doesn't find them itself. "
            "With none, it cuts through them.",
        ),
    ] = None,
    exclude: Annotated[
        str | None,
        Option(metavar="MASK", help="White on what is not to be used, such as a stain or a drain."),
    ] = None,
    mask: Annotated[
        str | None,
        Option(
            "--mask",
            metavar="MASK",
            help="For two exemplars: the first goes where it is black, and the second where it is "
            "white. In the greys they meet along their own edges.",
        ),
    ] = None,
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
        str | None,
        Option(
            metavar="best|fast|paper",
            help="best keeps stones and lines whole, and is the default of patch, which alone has "
            "it. fast is the others'. paper is the method as published, and is slow.",
        ),
    ] = None,
    seed: options.Seed = 0,
    count: options.Count = 1,
    joined: Annotated[
        bool, Option("--joined", help="With --tile and --count, any two results meet on all sides.")
    ] = False,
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
    coordinator: options.Coordinator = None,
    processes: options.Processes = None,
    process: options.Process = None,
    overwrite: options.Overwrite = False,
) -> None:
    """Make a texture of any size from an example of it."""
    shape, tiling = parse_size(size), options.tiling(tile, tile_x, tile_y)
    preparation = Preparation(crop, corners, even_light, light_strength, light_radius)
    preparation.check()
    settings = as_method(method, preset, steps, backbone or weights)
    check_scale(scale)
    counts, (relief, directx) = parse_grid(grid), context.obj or (None, False)
    if joined and (count == 1 or tiling is not True):
        raise InputError("--joined makes several tiles that meet. Give --tile --count 4, or so.")
    options.check_cluster(coordinator, processes, process)
    neural, carrying = settings.neural, settings.preset in settings.carrying_presets
    if coordinator is not None:
        from texjax.runtime.cluster import take_share

        take_share(coordinator, processes, process)

    def plan(inputs: files.Inputs, names: Sequence[str], maps: Sequence[str]) -> jobs.Job:
        if relief and len(names) == 1:
            colour, maps = inputs.material(names[0], maps)
            names = [colour]
        if mask is None:
            wholes = [inputs.exemplars(names, maps, alpha, carrying=carrying)]
        else:
            wholes = inputs.pair(names, maps, alpha, carrying=carrying)
        wholes = [each.for_engines() if relief else each for each in wholes]
        whole = wholes[0]._replace(images=[image for each in wholes for image in each.images])
        material = options.material(alpha, maps, map_kinds, keep_colours)
        source, cut = preparation.cut(whole, material), partial(preparation.cut_guide, whole)
        guides = inputs.guides(labels, progression, orientation, flips, rotations, cut)
        marks = None if exclude is None else inputs.mask(exclude)
        pictures = whole._replace(maps=()).subject
        marked = check_exclude(marks, pictures, (names[0], exclude or ""))
        if marked is not None:
            marked = cut(np.asarray(marked, np.float32)[..., None])[..., 0] > 0.5
        asked = Options(
            settings, scale, guides, tiling, memory, material, counts, marked, joined, relief
        )
        pair = request = None
        if mask is None:
            request = check_request(source.subject, shape, asked, names=names)
            note_request(source.subject, request)
            source = preparation.lit(source, material)
        else:
            subjects = [preparation.lit(each, material).subject for each in wholes]
            pair = check_pair(subjects, inputs.mask(mask), shape, asked, (*names, mask))

        def bind() -> jobs.Make:
            from texjax.synthesis import methods, textures

            return textures.run_pair if pair else methods.run_request

        size = pair.requests[0].shape if pair else cast(Request, request).shape
        job = jobs.Job(bind, source, size, request, neural and alpha != "data", pair=pair)
        kind = partial(EngineFiles, kinds=material.map_kinds, directx=directx)
        return job._replace(kind=kind) if relief else job

    to = jobs.Results(output, seed, count, overwrite, context.params, neural, backbone, weights)
    to = to._replace(finished=relief is not None, paired=mask is not None)
    jobs.run(method, plan, exemplars, maps, to)


def material(
    context: Context,
    output: Annotated[
        str,
        Option(
            "-o",
            "--output",
            metavar="FOLDER/|NAME.glb",
            help="A folder gets a file for each map. A .glb holds them all, on a rectangle.",
        ),
    ],
    depth: Annotated[
        float, options.factor_option("--depth", "Deepen the estimated normals and occlusion.")
    ] = 1.0,
    roughness: Annotated[
        float, options.factor_option("--roughness", "The mean estimated roughness, from 0 to 1.")
    ] = 0.7,
    invert_height: Annotated[
        bool, Option("--invert-height", help="For a photo whose raised parts come out sunken.")
    ] = False,
    directx: Annotated[
        bool, Option("--directx", help="Normals for Unreal, whose green points down.")
    ] = False,
    **flags: Tree,
) -> None:
    """Make a tile with height, normal, roughness and occlusion maps, for an engine.

    Maps that you have are carried, and the others are estimated from the photo.
    """
    context.obj = Relief(depth, roughness, invert_height).checked(), directx
    flags["tile"] |= not (flags["tile_x"] or flags["tile_y"])
    synth(context, output=output, **flags)


options.take_flags(material, synth)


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
        options.factor_option("--strength", "Above 1 shows more of the content, and below 1 less."),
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
    source, picture = inputs.exemplars([exemplar], carrying=False), inputs.colours(content)
    guides = inputs.guides(flips=flips, rotations=rotations)
    asked = Options(as_method("guided", preset, steps), scale, guides)
    request = check_transfer(source.subject, picture, shape, strength, asked, names=[exemplar])
    outputs = OutputFiles(output, count, source, opaque=True)
    outputs.check(request.shape, inputs)

    from texjax.synthesis.optimising import run_transfer

    network = files.load_backbone(backbone, weights)
    make = partial(run_transfer, content=picture, strength=strength)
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
    source, guides = inputs.exemplars([image], carrying=False), inputs.guides(labels)
    asked = Options(as_method("guided", preset, steps), scale, guides)
    request = check_edit(source.subject, shape, asked, name=image)
    outputs = OutputFiles(output, count, source, opaque=True)
    outputs.check(request.shape, inputs)

    from texjax.synthesis.optimising import run_edit

    network = files.load_backbone(backbone, weights)
    resnet = None if "logits" in network.layers else files.load_backbone("resnet50")
    files.write_results(
        "edit",
        run_edit,
        seed,
        source.subject,
        outputs,
        request,
        backbone=network,
        classifier=resnet,
    )

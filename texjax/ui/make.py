"""The Make tab: more of a texture, with its maps, as `texjax synth` makes it."""

from functools import partial
from pathlib import Path

import gradio as gr

import texjax
from texjax.arrays import Shape
from texjax.inputs.materials import MaterialOptions
from texjax.inputs.methods import as_method
from texjax.inputs.notes import note_request
from texjax.inputs.numbers import parse_grid, parse_size
from texjax.inputs.requests import Options, Tile, check_request
from texjax.inputs.roles import Relief
from texjax.io.engines import EngineFiles
from texjax.io.input_files import Exemplars, InputFiles
from texjax.io.output_files import OutputFiles
from texjax.synthesis.methods import run_request
from texjax.ui import components
from texjax.ui.picker import Maps, Picker, map_list
from texjax.ui.results import Repeats, TaskResult, pictures
from texjax.ui.tasks import Panel, Task, TaskQueue

_METHODS = [
    ("patch: sharp, in seconds", "patch"),
    ("patch, fast: quicker, with more broken lines", "fast"),
    ("guided: joins up lines, in a minute", "guided"),
    ("deepcorr: new regular patterns, in a minute", "deepcorr"),
    ("gram: new irregular shapes, in a minute", "gram"),
]
_TILINGS: dict[str, Tile] = {"Both ways": True, "Across": "x", "Down": "y", "No": False}
_REPEATS: dict[Tile, Repeats] = {True: (3, 3), "x": (1, 3), "y": (3, 1), False: (1, 1)}
_GRID = "The columns and rows of tiles or bricks in the photo, if they aren't kept whole"
_ESTIMATE, _INVERT, _DIRECTX = "Estimate the missing maps", "Invert the height", "DirectX normals"
_EVEN_LIGHT, _ALPHA_IS_DATA = "Even light", "Alpha is data"


def build(tasks: TaskQueue) -> None:
    with gr.Row():
        with gr.Column(scale=2):
            photo = Picker(tasks.files, "make", "leaves", components.corner_pad)
            maps = map_list(tasks.files, photo.source)
            with gr.Accordion("Joints and stains", open=False):
                grid = gr.Textbox(label="Grid", placeholder="4x3, or none", info=_GRID, max_lines=1)
                gr.Markdown("Brush over anything that is not to be in the result.")
                stains = components.brush_pad("make-stains", *photo.first, colours=["#ff2d78"])
            with gr.Accordion("A material for an engine", open=False):
                finish = gr.CheckboxGroup([_ESTIMATE, _INVERT, _DIRECTX], value=[], label="Maps")
                depth = gr.Slider(0, 4, Relief().depth, step=0.1, label="Depth")
                roughness = gr.Slider(0, 1, Relief().roughness, step=0.05, label="Roughness")
        with gr.Column(scale=3):
            with gr.Row():
                tiling = gr.Radio(list(_TILINGS), value="Both ways", label="Tiles", scale=4)
                ticked = gr.CheckboxGroup(
                    [_EVEN_LIGHT, _ALPHA_IS_DATA], value=[], label="Photo", scale=3, min_width=280
                )
            with gr.Row():
                method = components.method_box(_METHODS)
                size, scale = components.size_box(), components.scale_box()
                seed = components.seed_box()
            panel = Panel(tasks, "make", "Make")

    components.on_each(photo.source.change, photo.blank_pad, photo.source, stains)
    given = [photo.source, photo.pad, maps, grid, stains, finish, depth, roughness]
    panel.runs(_make, [*given, method, tiling, ticked, size, scale, seed])


def _make(
    task: Task,
    source: str,
    corners: components.Corners,
    maps: Maps,
    grid: str | None,
    stains: components.Strokes,
    finish: list[str],
    depth: float,
    roughness: float,
    method: str,
    tiling: str,
    ticked: list[str],
    size: str | None,
    scale: str | None,
    seed: float | None,
) -> TaskResult:
    method, preset = ("patch", "fast") if method == "fast" else (method, None)
    alpha = "data" if _ALPHA_IS_DATA in ticked else "transparency"
    relief = Relief(depth, roughness, _INVERT in finish).checked()
    options = Options(
        as_method(method, preset, None),
        components.parse_scale(scale),
        tile=_TILINGS[tiling],
        material=MaterialOptions(alpha),
        grid=parse_grid(components.typed(grid)),
        relief=relief if _ESTIMATE in finish else None,
    )
    shape, seed = parse_size(components.typed(size)), components.parse_seed(seed)
    carrying = options.method.preset in options.method.carrying_presets
    whole = InputFiles().exemplars([source], maps.used, alpha, carrying=carrying)
    photo, name = components.straightened(whole, corners)
    if stains:
        marks = components.drawn(stains, sides := whole.images[0].shape, max(sides))[..., 3:]
        cut, _ = components.straightened(whole._replace(images=[marks], maps=()), corners)
        options = options._replace(exclude=cut.images[0][..., 0] > 0.5)
    if _EVEN_LIGHT in ticked:
        photo = photo.apply(texjax.even_light)
    return synthesize(task, photo, name, shape, options, seed, _DIRECTX in finish)


def synthesize(
    task: Task,
    photo: Exemplars,
    name: str,
    shape: Shape | None,
    options: Options,
    seed: int,
    directx: bool = False,
) -> TaskResult:
    """Write texture.png and its maps. Messages call the photo by `name`."""
    photo = photo.for_engines() if options.relief else photo
    request = check_request(photo.subject, shape, options, names=[name])
    neural = options.method.neural
    kind = partial(EngineFiles, directx=directx, both=True) if options.relief else OutputFiles
    outputs = task.outputs("texture", photo, kind, opaque=neural and photo.alpha != "data")
    outputs.check(request.shape, InputFiles())
    note_request(photo.subject, request)

    make = partial(run_request, backbone=task.load_backbone() if neural else None)
    paths = task.write_result(options.method.name, make, seed, photo.subject, outputs, request)
    (height, width), source = request.shape, Path(photo.names[0]).name
    fast = ", fast" * (options.method.preset == "fast" and not neural)
    caption = f"{width}x{height} from {source}, by {options.method.name}{fast}, with seed {seed}"
    return pictures(task.files, paths, caption, _REPEATS[options.tile])

"""The Make tab: more of a texture, with its maps, as `texjax synth` makes it."""

from collections.abc import Sequence
from functools import partial
from pathlib import Path

import gradio as gr

import texjax
from texjax.inputs.materials import MaterialOptions
from texjax.inputs.notes import note_large_exemplar, note_normal_maps, note_transparency
from texjax.inputs.numbers import check_seed
from texjax.inputs.requests import Options, check_request
from texjax.inputs.sizes import parse_size
from texjax.io.input_files import InputFiles
from texjax.io.output_files import OutputFiles
from texjax.ui import picker
from texjax.ui.files import result_suffix
from texjax.ui.picker import Picker, quietly_on
from texjax.ui.results import Panel, lines
from texjax.ui.tasks import Task, TaskQueue

_METHODS = [
    ("patch: sharp, in seconds", "patch"),
    ("guided: joins up lines, in minutes", "guided"),
    ("deepcorr: new regular patterns, in minutes", "deepcorr"),
    ("gram: new irregular shapes, in minutes", "gram"),
]


def build(tasks: TaskQueue) -> None:
    with gr.Row():
        with gr.Column(scale=2):
            photo, maps = Picker(tasks.files, "make", "leaves"), gr.State([])
            with gr.Accordion("Normal, roughness and other maps", open=False):
                drop = picker.dropzone("Drop the photo's maps", "make-maps", "multiple")
                listed = gr.HTML(elem_id="make-listed")
                forget = gr.Button("Forget them", size="sm")
        with gr.Column(scale=3):
            with gr.Row():
                size, scale, seed = picker.size_box(), picker.scale_box(), picker.seed_box()
            with gr.Row():
                method = picker.method_box(_METHODS)
                ticked = gr.CheckboxGroup(
                    ["Tile", "Even light", "Alpha is data"], value=["Tile"], label="Options"
                )
            panel = Panel(tasks, "make", "Make", tiled=True)

    def keep(paths: list[str]) -> tuple[list[str], None, str]:
        return paths, None, lines(tasks.files, [Path(path).name for path in paths])

    def make(
        task: Task,
        source: str,
        maps: list[str],
        method: str,
        ticked: list[str],
        seed: int | None,
        size: str | None,
        scale: str | None,
    ) -> None:
        material = MaterialOptions("data" if "Alpha is data" in ticked else "transparency")
        options = Options(
            method, scale=picker.parse_scale(scale), tile="Tile" in ticked, material=material
        )
        synthesize(task, source, options, seed or 0, size, maps, even_light="Even light" in ticked)

    quietly_on(drop.upload, lambda old, new: keep(old + new), [maps, drop], [maps, drop, listed])
    quietly_on([forget.click, photo.changed], lambda: keep([]), None, [maps, drop, listed])
    panel.runs(make, [photo.source, maps, method, ticked, seed, size, scale])


def synthesize(
    task: Task,
    source: str,
    options: Options,
    seed: int,
    size: str | None,
    maps: Sequence[str] = (),
    labels: tuple[str, str] | None = None,
    even_light: bool = False,
) -> None:
    """From files to texture.png and its maps, with the method, scale and tiling in `options`."""
    shape, inputs = parse_size((size or "").strip() or None), InputFiles()
    check_seed(seed)
    alpha = options.material.alpha
    photo, guides = inputs.exemplars([source], maps, alpha), inputs.guides(labels)
    request = check_request(photo.subject, shape, options._replace(guides=guides), names=[source])
    path = task.folder / f"texture{result_suffix(photo)}"
    outputs = OutputFiles(str(path), 1, photo, opaque=request.limits.neural and alpha != "data")
    outputs.check(request.shape, inputs)
    note_large_exemplar(request)
    note_transparency(photo.subject, request)
    note_normal_maps(photo.subject, options.material)

    photo = photo.apply(texjax.even_light) if even_light else photo
    make = partial(
        texjax.synthesize,
        shape=request.shape,
        method=options.method,
        tile=options.tile,
        scale=options.scale,
        labels=guides.labels,
        alpha=alpha,
        backbone=task.load_backbone() if request.limits.neural else None,
    )
    task.write_result(options.method, make, seed, photo.subject, outputs, request)

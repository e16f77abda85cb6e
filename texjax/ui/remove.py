"""Paint's tab for inpainting: what is brushed over is filled from the rest of the photo."""

from functools import partial
from pathlib import Path

import gradio as gr

import texjax
from texjax.errors import InputError
from texjax.inputs.limits import LIMITS
from texjax.inputs.masks import check_inpaint
from texjax.inputs.materials import MaterialOptions
from texjax.inputs.notes import note_large_hole
from texjax.io.input_files import InputFiles
from texjax.io.output_files import OutputFiles
from texjax.ui import settings
from texjax.ui.brush import Strokes, brush_pad, drawn
from texjax.ui.components import Updates, on_each
from texjax.ui.files import result_suffix
from texjax.ui.panel import Panel
from texjax.ui.picker import Picker
from texjax.ui.results import Result, pictures
from texjax.ui.tasks import Task, TaskQueue

_LONGEST_MASK = 4096
_MASK = "the brush"  # in messages


def build(tasks: TaskQueue) -> None:
    gr.Markdown("Brush over what should go, and over its shadow too.")
    with gr.Row():
        with gr.Column():
            photo = Picker(tasks.files, "remove", "stones", partial(brush_pad, colours=["#ff2d78"]))
        with gr.Column():
            with gr.Row():
                method, seed = settings.method_box(settings.GUIDED_METHODS), settings.seed_box()
            panel = Panel(tasks, "remove", "Remove", then="Keep this, and remove more")

    def go_on(result: Result) -> Updates:
        kept: Updates = {panel.go_on: gr.update(visible=False), panel.made_from: None}
        return photo.choose(str(result.path)) | kept

    panel.runs(_remove, [photo.source, photo.pad, method, seed])
    outputs = [*photo.outputs, panel.go_on, panel.made_from]
    on_each(panel.go_on.click, go_on, panel.result, outputs)


def _remove(task: Task, source: str, strokes: Strokes, method: str, seed: float | None) -> Result:
    photo, seed = InputFiles().exemplars([source]), settings.parse_seed(seed)
    mask = drawn(strokes, photo.images[0].shape, _LONGEST_MASK)[..., 3:]
    if not mask.any():
        raise InputError("brush over what should go first.")
    if mask.all():
        raise InputError("all of the photo is brushed over. Leave some to copy from.")
    hole = check_inpaint(
        photo.subject,
        mask,
        invert_mask=False,
        method=method,
        steps=None,
        backbone=None,
        material=MaterialOptions(),
        names=(source, _MASK),
    )
    note_large_hole(hole, source, _MASK)
    backbone = task.load_backbone() if LIMITS[method].neural else None
    make = partial(texjax.inpaint, mask=mask, method=method, backbone=backbone)
    path = task.folder / f"mended{result_suffix(photo)}"
    outputs = OutputFiles(str(path), 1, photo, retouched=True)
    paths = task.write_result("inpaint", make, seed, photo.subject, outputs)
    return pictures(task.files, paths, f"{Path(source).name}, filled by {method}, with seed {seed}")

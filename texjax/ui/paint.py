"""The Paint tab: inpainting, and synthesis that follows labels, with maps from a brush."""

from functools import partial
from pathlib import Path

import gradio as gr

import texjax
from texjax.errors import InputError
from texjax.inputs.limits import LIMITS
from texjax.inputs.masks import check_inpaint
from texjax.inputs.materials import MaterialOptions
from texjax.inputs.notes import note_large_hole
from texjax.inputs.numbers import check_seed
from texjax.inputs.requests import Options
from texjax.inputs.sizes import parse_size
from texjax.io.images import read_picture, write_image
from texjax.io.input_files import InputFiles
from texjax.io.output_files import OutputFiles
from texjax.ui import pad, picker
from texjax.ui.files import result_suffix
from texjax.ui.make import synthesize
from texjax.ui.pad import Strokes
from texjax.ui.picker import Picker, quietly_on
from texjax.ui.results import Panel, Update
from texjax.ui.tasks import Task, TaskQueue

_LABELS = "#e69f00", "#56b4e9", "#d55e99", "#009e73"
_METHODS = [("patch: in seconds", "patch"), ("guided: joins up lines, in minutes", "guided")]
_CANVAS = "512"


def build(tasks: TaskQueue) -> None:
    with gr.Tab("Remove something"):
        _build_inpainting(tasks)
    with gr.Tab("Lay out a texture"):
        _build_layout(tasks)


def _build_inpainting(tasks: TaskQueue) -> None:
    gr.Markdown("Brush over what should go, and over its shadow too.")
    with gr.Row():
        with gr.Column():
            photo = Picker(tasks.files, "remove", "stones", ("#ff2d78",))
        with gr.Column():
            with gr.Row():
                method, seed = picker.method_box(_METHODS), picker.seed_box()
            panel = Panel(tasks, "remove", "Remove")

    panel.runs(_inpaint, [photo.source, photo.pad, method, seed])


def _inpaint(task: Task, source: str, strokes: Strokes, method: str, seed: int | None) -> None:
    mask = _saved(task.folder / "mask.png", strokes, _shape_of(source), "what should go", 4096)
    check_seed(seed or 0)
    inputs, names = InputFiles(), (source, mask)
    photo, marks = inputs.exemplars([source]), inputs.image(mask)
    hole = check_inpaint(
        photo.subject,
        marks,
        invert_mask=False,
        method=method,
        steps=None,
        backbone=None,
        material=MaterialOptions(),
        names=names,
    )
    note_large_hole(hole, source, mask)
    backbone = task.load_backbone() if LIMITS[method].neural else None
    make = partial(texjax.inpaint, mask=marks, method=method, backbone=backbone)
    path = task.folder / f"mended{result_suffix(photo)}"
    outputs = OutputFiles(str(path), 1, photo, retouched=True)
    task.write_result("inpaint", make, seed or 0, photo.subject, outputs)


def _build_layout(tasks: TaskQueue) -> None:
    gr.Markdown(
        "Brush each kind of region of the photo in its own colour, and then the canvas where you "
        "want each. What you leave bare on the canvas is drawn from what is bare on the photo."
    )
    with gr.Row():
        with gr.Column(min_width=280):
            photo = Picker(tasks.files, "layout", "leaves", _LABELS)
        with gr.Column(min_width=280):
            with gr.Row():
                size, scale = picker.size_box(_CANVAS), picker.scale_box()
            with gr.Row():
                method, seed = picker.method_box(_METHODS), picker.seed_box()
            canvas = pad.brushable("layout-canvas", _LABELS, "", 1.0)
        with gr.Column(min_width=280):
            panel = Panel(tasks, "layout", "Lay out")

    def reshape(size: str) -> Update:
        try:
            height, width = _canvas_shape(size)
        except InputError:
            return gr.skip()  # it may be half typed
        return gr.update(proportions=min(max(width / height, 1 / 16), 16))

    quietly_on(size.change, reshape, size, canvas, trigger_mode="always_last")
    panel.runs(_lay_out, [photo.source, photo.pad, canvas, method, seed, size, scale])


def _lay_out(
    task: Task,
    source: str,
    on_photo: Strokes,
    on_canvas: Strokes,
    method: str,
    seed: int | None,
    size: str | None,
    scale: str | None,
) -> None:
    options, size = (
        Options(method, scale=picker.parse_scale(scale)),
        (size or "").strip() or _CANVAS,
    )
    labels = (
        _saved(task.folder / "photo.png", on_photo, _shape_of(source), "the photo's regions"),
        _saved(task.folder / "canvas.png", on_canvas, _canvas_shape(size), "the canvas"),
    )
    synthesize(task, source, options, seed or 0, size, labels=labels)


def _canvas_shape(size: str) -> tuple[int, int]:
    return parse_size(size or _CANVAS) or (1, 1)


def _shape_of(source: str) -> tuple[int, ...]:
    return read_picture(source).pixels.shape


def _saved(
    path: Path, strokes: Strokes, shape: tuple[int, ...], what: str, longest: int = 1024
) -> str:
    if not strokes:
        raise InputError(f"brush over {what} first.")
    write_image(path, pad.drawn(strokes, shape, longest))
    return str(path)

"""Paint's tab for synthesis that follows labels, which are brushed on the photo and a canvas."""

from functools import partial

import gradio as gr

from texjax.arrays import Shape
from texjax.errors import InputError
from texjax.inputs.guides import check_guides
from texjax.inputs.requests import Options
from texjax.inputs.sizes import parse_size
from texjax.io.input_files import InputFiles
from texjax.ui import settings
from texjax.ui.brush import COLOURS, Strokes, brush_pad, drawn
from texjax.ui.components import Update, on_latest
from texjax.ui.make import synthesize
from texjax.ui.panel import Panel
from texjax.ui.picker import Picker
from texjax.ui.results import Result
from texjax.ui.tasks import Task, TaskQueue

_SIDE = 512  # of the canvas, until another size is typed


def build(tasks: TaskQueue) -> None:
    gr.Markdown(
        "Brush each kind of region of the photo in its own colour, and then the canvas where you "
        "want each. What you leave bare on the canvas is drawn from what is bare on the photo."
    )
    label_pad = partial(brush_pad, colours=list(COLOURS))
    with gr.Row():
        with gr.Column(min_width=280):
            photo = Picker(tasks.files, "layout", "leaves", label_pad)
        with gr.Column(min_width=280):
            with gr.Row():
                size, scale = settings.size_box(str(_SIDE)), settings.scale_box()
            canvas = label_pad("layout-canvas")
        with gr.Column(min_width=280):
            with gr.Row():
                method, seed = settings.method_box(settings.GUIDED_METHODS), settings.seed_box()
            panel = Panel(tasks, "layout", "Lay out")

    def reshape(size: str) -> Update:
        try:
            height, width = _canvas_shape(size)
        except InputError:
            return gr.skip()  # it may be half typed
        return gr.update(proportions=min(max(width / height, 1 / 16), 16))

    on_latest(size.change, reshape, size, canvas)
    panel.runs(_lay_out, [photo.source, photo.pad, canvas, method, size, scale, seed])


def _lay_out(
    task: Task,
    source: str,
    on_photo: Strokes,
    on_canvas: Strokes,
    method: str,
    size: str | None,
    scale: str | None,
    seed: float | None,
) -> Result:
    if not (on_photo and on_canvas):
        raise InputError(f"brush over {'the canvas' if on_photo else 'parts of the photo'} first.")
    photo, shape = InputFiles().exemplars([source]), _canvas_shape(size)
    labels = drawn(on_photo, photo.images[0].shape), drawn(on_canvas, shape)
    guides = check_guides(labels, names={"labels": ("the brushwork", "the canvas")})
    options = Options(method, scale=settings.parse_scale(scale), guides=guides)
    return synthesize(task, photo, source, shape, options, settings.parse_seed(seed))


def _canvas_shape(size: str | None) -> Shape:
    return parse_size(settings.typed(size)) or (_SIDE, _SIDE)

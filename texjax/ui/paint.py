"""The Paint tab: filling what is brushed over, and laying a texture out by brushed labels."""

from functools import partial
from pathlib import Path

import gradio as gr
import numpy as np

import texjax
from texjax.arrays import Shape, colour_of
from texjax.errors import InputError
from texjax.inputs.guides import check_guides
from texjax.inputs.masks import check_inpaint
from texjax.inputs.materials import MaterialOptions
from texjax.inputs.methods import METHODS, as_method
from texjax.inputs.notes import note_large_hole
from texjax.inputs.numbers import parse_size
from texjax.inputs.ranges import colour_range, to_unit
from texjax.inputs.requests import Options
from texjax.io.clips import eight_bits
from texjax.io.input_files import InputFiles
from texjax.representation.structure import describe, reduced, squared_distances
from texjax.ui import components
from texjax.ui.make import synthesize
from texjax.ui.picker import Picker
from texjax.ui.results import TaskResult, pictures
from texjax.ui.tasks import Panel, Task, TaskQueue

# The methods that can fill a hole, and follow labels.
_METHODS = [("patch: in seconds", "patch"), ("guided: joins up lines, in a minute", "guided")]
_LONGEST_MASK = 4096
_MASK = "the brush"  # in messages
_SPREAD_SIDE = 256  # of the square with the area at which strokes are spread over a photo
_SIDE = 512  # of the canvas, until another size is typed


def _method_and_seed() -> tuple[gr.Dropdown, gr.Number]:
    with gr.Row():
        return components.method_box(_METHODS), components.seed_box()


def build_remove(tasks: TaskQueue) -> None:
    gr.Markdown("Brush over what should go, and over its shadow too.")
    with gr.Row():
        with gr.Column():
            pad = partial(components.brush_pad, colours=["#ff2d78"])
            photo = Picker(tasks.files, "remove", "stones", pad)
        with gr.Column():
            method, seed = _method_and_seed()
            panel = Panel(tasks, "remove", "Remove", then="Keep this, and remove more")

    def go_on(result: TaskResult) -> components.Updates:
        kept: components.Updates = {panel.go_on: gr.update(visible=False), panel.made_from: None}
        return photo.choose(str(result.path)) | kept

    panel.runs(_remove, [photo.source, photo.pad, method, seed])
    outputs = [*photo.outputs, panel.go_on, panel.made_from]
    components.on_each(panel.go_on.click, go_on, panel.result, outputs)


def _remove(
    task: Task, source: str, strokes: components.Strokes, method: str, seed: float | None
) -> TaskResult:
    photo, seed = InputFiles().exemplars([source]), components.parse_seed(seed)
    mask = components.drawn(strokes, photo.images[0].shape, _LONGEST_MASK)[..., 3:]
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
    backbone = task.load_backbone() if METHODS[method].neural else None
    make = partial(texjax.inpaint, mask=mask, method=method, backbone=backbone)
    outputs = task.outputs("mended", photo, retouched=True)
    paths = task.write_result("inpaint", make, seed, photo.subject, outputs)
    return pictures(task.files, paths, f"{Path(source).name}, filled by {method}, with seed {seed}")


def build_layout(tasks: TaskQueue) -> None:
    gr.Markdown(
        "Brush each kind of region of the photo in its own colour, and then the canvas where you "
        "want each. A stroke on the photo stands for all that looks like it, and what you leave "
        "bare on the canvas is drawn from the rest."
    )
    label_pad = partial(components.brush_pad, colours=list(components.COLOURS))
    with gr.Row():
        with gr.Column(min_width=280):
            photo = Picker(tasks.files, "layout", "leaves", label_pad)
        with gr.Column(min_width=280):
            with gr.Row():
                size, scale = components.size_box(str(_SIDE)), components.scale_box()
            canvas = label_pad("layout-canvas")
        with gr.Column(min_width=280):
            method, seed = _method_and_seed()
            panel = Panel(tasks, "layout", "Lay out")

    def reshape(size: str) -> components.Update:
        try:
            height, width = _canvas_shape(size)
        except InputError:
            return gr.skip()  # it may be half typed
        return gr.update(proportions=min(max(width / height, 1 / 16), 16))

    components.on_latest(size.change, reshape, size, canvas)
    panel.runs(_lay_out, [photo.source, photo.pad, canvas, method, size, scale, seed])


def _lay_out(
    task: Task,
    source: str,
    on_photo: components.Strokes,
    on_canvas: components.Strokes,
    method: str,
    size: str | None,
    scale: str | None,
    seed: float | None,
) -> TaskResult:
    if not (on_photo and on_canvas):
        raise InputError(f"brush over {'the canvas' if on_photo else 'parts of the photo'} first.")
    photo, shape = InputFiles().exemplars([source]), _canvas_shape(size)
    labels = _spread(on_photo, photo.images[0]), components.drawn(on_canvas, shape)
    guides = check_guides(labels, names={"labels": ("the brushwork", "the canvas")})
    options = Options(as_method(method, None, None), components.parse_scale(scale), guides)
    return synthesize(task, photo, source, shape, options, components.parse_seed(seed))


def _spread(strokes: components.Strokes, photo: np.ndarray) -> np.ndarray:
    """Draw the strokes, and give each one's colour to the bare places that look like it.

    A stroke alone has so few blocks to copy that they would repeat. This is k-means, with a fixed
    centre for each colour, and two free ones that start at what is least like those, and stay bare.
    """
    image, _ = reduced(eight_bits(colour_of(to_unit(photo, colour_range([photo])))), _SPREAD_SIDE)
    labels = components.drawn(strokes, image.shape)
    looks, brushed = describe(image, 1, _SPREAD_SIDE // 20), labels[..., 3] > 0
    if brushed.all() or not brushed.any():
        return components.drawn(strokes, photo.shape)
    colours, bare = np.unique(labels[brushed], axis=0), looks[~brushed]
    fixed = [looks[(labels == colour).all(-1)].mean(0) for colour in colours]
    unlike = np.argsort(-squared_distances(bare, np.array(fixed)).min(1))
    free = [
        bare[part].mean(0) for part in np.array_split(unlike[: 2 + len(bare) // 3], 2) if part.size
    ]
    for _ in range(3):
        nearest = squared_distances(bare, np.array([*fixed, *free])).argmin(1)
        free = [bare[nearest == n].mean(0) for n in np.unique(nearest) if n >= len(fixed)]
    labels[~brushed] = np.pad(colours, [(0, 2), (0, 0)])[nearest]
    return labels


def _canvas_shape(size: str | None) -> Shape:
    return parse_size(components.typed(size)) or (_SIDE, _SIDE)

"""The Paint tab: `texjax inpaint` and `texjax synth --labels`, with maps from a brush."""

from pathlib import Path
from typing import Any

import gradio as gr

from texjax.cli.retouch import inpaint
from texjax.cli.synth import synth
from texjax.errors import InputError
from texjax.inputs.sizes import parse_size
from texjax.io.images import read_picture, write_image
from texjax.ui import pad
from texjax.ui.pad import Strokes
from texjax.ui.picker import QUIETLY, Picker, method_box, scale_box, seed_box, settings, size_box
from texjax.ui.results import Panel
from texjax.ui.work import Workshop

_LABELS = "#e69f00", "#56b4e9", "#d55e99", "#009e73"
_METHODS = [("patch: in seconds", "patch"), ("guided: joins up lines, in minutes", "guided")]
_CANVAS = "512"


def build(workshop: Workshop) -> None:
    with gr.Tab("Remove something"):
        _removing(workshop)
    with gr.Tab("Lay out a texture"):
        _laying_out(workshop)


def _removing(workshop: Workshop) -> None:
    gr.Markdown("Brush over what should go, and over its shadow too.")
    with gr.Row():
        with gr.Column():
            picker = Picker(workshop.shelf, "remove", "stones", ("#ff2d78",))
        with gr.Column():
            with gr.Row():
                method, seed = method_box(_METHODS), seed_box()
            panel = Panel(workshop, "remove", "Remove")

    def remove(folder: Path, source: str, strokes: Strokes, method: str, seed: int | None) -> None:
        mask = _saved(folder / "mask.png", strokes, _shape_of(source), "what should go", 4096)
        options = workshop.options_for(method)
        inpaint(source, str(folder / "mended.png"), mask=mask, seed=seed or 0, **options)

    panel.runs(remove, [picker.source, picker.pad, method, seed])


def _laying_out(workshop: Workshop) -> None:
    gr.Markdown(
        "Brush each kind of region of the photo in its own colour, and then the canvas where you "
        "want each. What you leave bare on the canvas is drawn from what is bare on the photo."
    )
    with gr.Row():
        with gr.Column(min_width=280):
            picker = Picker(workshop.shelf, "layout", "leaves", _LABELS)
        with gr.Column(min_width=280):
            with gr.Row():
                size, scale = size_box(_CANVAS), scale_box()
            with gr.Row():
                method, seed = method_box(_METHODS), seed_box()
            canvas = pad.brushable("layout-canvas", _LABELS, "", 1.0)
        with gr.Column(min_width=280):
            panel = Panel(workshop, "layout", "Lay out")

    def reshape(size: str) -> Any:
        try:
            height, width = _canvas_shape(size)
        except InputError:
            return gr.skip()  # it may be half typed
        return gr.update(proportions=min(max(width / height, 1 / 16), 16))

    def lay_out(
        folder: Path, source: str, ours: Strokes, wanted: Strokes, method: str, *boxes: Any
    ) -> None:
        options = workshop.options_for(method) | settings(*boxes)
        options["size"] = options["size"] or _CANVAS
        labels = (
            _saved(folder / "photo.png", ours, _shape_of(source), "the photo's regions"),
            _saved(folder / "canvas.png", wanted, _canvas_shape(options["size"]), "the canvas"),
        )
        synth([source], str(folder / "texture.png"), labels=labels, **options)

    size.change(reshape, size, canvas, trigger_mode="always_last", **QUIETLY)
    panel.runs(lay_out, [picker.source, picker.pad, canvas, method, seed, size, scale])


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

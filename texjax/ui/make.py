"""The Make tab: `texjax synth`."""

from pathlib import Path
from typing import Any

import gradio as gr

from texjax.cli.synth import synth
from texjax.ui.picker import (
    QUIETLY,
    Picker,
    dropzone,
    method_box,
    scale_box,
    seed_box,
    settings,
    size_box,
)
from texjax.ui.results import Panel, lines
from texjax.ui.work import Workshop

_METHODS = [
    ("patch: sharp, in seconds", "patch"),
    ("guided: joins up lines, in minutes", "guided"),
    ("deepcorr: new regular patterns, in minutes", "deepcorr"),
    ("gram: new irregular shapes, in minutes", "gram"),
]


def build(workshop: Workshop) -> None:
    with gr.Row():
        with gr.Column(scale=2):
            picker, maps = Picker(workshop.shelf, "make", "leaves"), gr.State([])
            with gr.Accordion("Normal, roughness and other maps", open=False):
                drop = dropzone("Drop the photo's maps", "make-maps", "multiple")
                listed = gr.HTML(elem_id="make-listed")
                forget = gr.Button("Forget them", size="sm")
        with gr.Column(scale=3):
            with gr.Row():
                size, scale, seed = size_box(), scale_box(), seed_box()
            with gr.Row():
                method = method_box(_METHODS)
                ticked = gr.CheckboxGroup(["Tile", "Even light"], value=["Tile"], label="Options")
            panel = Panel(workshop, "make", "Make", tiled=True)

    def keep(paths: list[str]) -> tuple[Any, ...]:
        return paths, None, lines(workshop.shelf, [Path(path).name for path in paths])

    def make(
        folder: Path, source: str, maps: list[str], method: str, ticked: list[str], *boxes: Any
    ) -> None:
        options = workshop.options_for(method) | settings(*boxes)
        options |= {"tile": "Tile" in ticked, "even_light": "Even light" in ticked, "maps": maps}
        synth([source], str(folder / "texture.png"), **options)

    drop.upload(lambda old, new: keep(old + new), [maps, drop], [maps, drop, listed], **QUIETLY)
    gr.on([forget.click, picker.changed], lambda: keep([]), None, [maps, drop, listed], **QUIETLY)
    panel.runs(make, [picker.source, maps, method, ticked, seed, size, scale])

"""Explore's tab for training a cooc generator on one's own photo, as `texjax train` does."""

import dataclasses
from pathlib import Path

import gradio as gr
import jax
import numpy as np

import texjax
from texjax.io.images import Picture
from texjax.io.input_files import InputFiles
from texjax.training.loop import at_training_size
from texjax.ui import settings
from texjax.ui.components import slider
from texjax.ui.corners import Corners, corner_pad, straightened
from texjax.ui.panel import Panel
from texjax.ui.picker import Picker
from texjax.ui.results import Result, save_links
from texjax.ui.tasks import Task, TaskQueue

_PRESETS = [
    ("fast: texjax's own design, about 4 minutes on a CPU", "fast"),
    ("small: the paper's method, about 15 minutes", "small"),
]


def build(tasks: TaskQueue) -> tuple[Picker, Panel]:
    """The panel's result is the generator's file."""
    gr.Markdown(
        "A generator learns one photo. Choose one whose look changes from place to place, as that "
        "is what you will steer. Keep this page open until it is done."
    )
    with gr.Row():
        with gr.Column(scale=2):
            photo = Picker(tasks.files, "train", "stones", corner_pad)
        with gr.Column(scale=3):
            preset = gr.Radio(_PRESETS, value="fast", label="Generator")
            length = slider("train-length", "Length, in per cent of that", (1, 100), 1, 100)
            with gr.Row():
                scale, seed = settings.scale_box(), settings.seed_box()
            panel = Panel(tasks, "train", "Train")

    panel.runs(_train, [photo.source, photo.pad, preset, length, scale, seed])
    return photo, panel


def _train(
    task: Task,
    source: str,
    corners: Corners,
    preset: str,
    per_cent: float,
    scale: str | None,
    seed: float | None,
) -> Result:
    key, model = jax.random.key(settings.parse_seed(seed)), texjax.make_model("cooc", preset=preset)
    # The learning rate's decay is laid out for the model's own steps.
    model = dataclasses.replace(model, steps=round(model.steps * per_cent / 100))
    photo, name = straightened(InputFiles().exemplars([source]), corners)
    pixels = at_training_size(model, photo.images[0], settings.parse_scale(scale), name=name)
    picture = Picture(np.asarray(pixels), photo.bits, photo.profile)
    task.status = "Measuring the photo and compiling, which takes a minute or two on a CPU…"
    generator = texjax.train(key, model, picture, scale=1, progress=task.begin("training"))
    generator.save(path := task.folder / f"{Path(source).stem}-{preset}.safetensors")
    return Result(path, save_links(task.files, path))

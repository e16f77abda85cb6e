"""The Explore tab: editing the condition of a cooc generator, as in Darzi et al.'s tool.

Its second tab trains such a generator on one's own photo, as `texjax train` does.
"""

import uuid
from collections.abc import Callable
from dataclasses import replace
from functools import partial, reduce
from pathlib import Path
from typing import TypeVar

import gradio as gr
import jax
import numpy as np

import texjax
from texjax.errors import InputError
from texjax.io.image_reading import Picture, read_picture
from texjax.io.input_files import InputFiles
from texjax.training.loop import at_training_size
from texjax.ui import choices as shown, components
from texjax.ui.choices import SHAPE, Choices, Session, layer_of, load
from texjax.ui.components import Updates, clickable, error_lines, lines, on_latest, slider
from texjax.ui.picker import Picker
from texjax.ui.results import ServedFiles, TaskResult, save_links
from texjax.ui.tasks import Panel, Task, TaskQueue

_Value = TypeVar("_Value")

_SHIPPED = "cooc", "cooc-small"
_WAIT = "Drawing. The first time, this compiles for a while…"
_PRESETS = [
    ("fast: texjax's own design, about 4 minutes on a CPU", "fast"),
    ("small: the paper's method, about 15 minutes", "small"),
]

# Events that replace the session take turns, or one would undo another.
_TURNS = "explore"
_in_turn_on = partial(components.on_each, concurrency_id=_TURNS)


def build(tasks: TaskQueue, run: str, tab: gr.Tab) -> None:
    """Build the tab, which opens on the generator in `run`."""
    with gr.Tabs() as tabs:
        with gr.Tab("Steer a generator", id="steer"):
            controls = Controls(tasks.files)
        with gr.Tab("Train on your own photo", id="train", render_children=True):
            photo, panel = _training_tab(tasks)

    def started(session: Session | None) -> Session:
        """Offer what has been trained here too, as the page may have been reloaded since."""
        session = session or Session(tuple(map(Choices.of, dict.fromkeys([run, *_SHIPPED]))))
        return replace(
            reduce(Session.opening, map(str, panel.kept), session), number=session.number
        )

    def dropped(session: Session | None, path: str) -> Updates:
        """Open a dropped generator, or send a photo to the other tab to be trained on."""
        updates: Updates = {controls.drop: None, controls.refusal: ""}
        try:
            if Path(path).suffix.lower() == ".safetensors":
                return updates | controls.open(started(session).opening(str(path)))
            read_picture(path)
        except InputError as error:
            return updates | {controls.refusal: error_lines(tasks.files, error)}
        return updates | {sent: (str(path), uuid.uuid4()), tabs: gr.Tabs(selected="train")}

    def trained(session: Session | None, result: TaskResult) -> Updates:
        opened = started(session).opening(str(result.path))
        return controls.open(opened) | {tabs: gr.Tabs(selected="steer")}

    # A pad that has not been shown yet loses its props if an event skips it. So only a photo that
    # is sound goes on to Train's, by an event of its own.
    sent, state, drop = gr.State(), controls.state, controls.drop
    outputs = [*controls.outputs, tabs]
    _in_turn_on(tab.select, started, state, state)
    _in_turn_on(panel.result.change, trained, [state, panel.result], outputs)
    _in_turn_on(drop.upload, dropped, [state, drop], [*outputs, sent, drop, controls.refusal])
    _in_turn_on(sent.change, lambda pair: photo.choose(pair[0]), sent, photo.outputs)
    panel.rejoins(tab)


class Controls:
    """The steering tab. Each control changes the `Session`, which draws the texture again."""

    def __init__(self, files: ServedFiles) -> None:
        self.files, self.state = files, gr.State()
        with gr.Row():
            with gr.Column(scale=3):
                self.generators = clickable("explore-generators", classes="generators")
            with gr.Column(scale=2):
                self.drop = components.dropzone(
                    "Drop a photo to train on, or a generator", "explore-run"
                )
                self.refusal = components.message_box("explore-refusal")
        with gr.Row(elem_id="explore-columns"):
            with gr.Column(min_width=260, scale=3):
                gr.Markdown("**Pick a spot** on the exemplar, or slide between two.")
                self.exemplar = clickable("explore-exemplar")
                self.mix = slider("explore-mix", "From A to B", (0, 1), 0.01, Choices.mix)
                with gr.Row():
                    self.end = gr.Radio(["A", "B"], value="A", label="A click moves")
                    self.seed = components.seed_box()
                self.status = components.message_box("explore-status", lines(files, [_WAIT]))
            with gr.Column(min_width=260, scale=3):
                gr.Markdown("**Pick a bin**: how often two colours lie together.")
                self.matrix = clickable("explore-matrix")
                self.change = slider(
                    "explore-change", "Lower or raise it, in doublings", (-4, 4), 0.25, 0
                )
                self.changes = clickable("explore-changes")
                self.reset = gr.Button("Reset the bins", size="md")
            with gr.Column(min_width=300, scale=5, elem_id="explore-result"):
                gr.HTML(f"<b>Brush</b> to change the chosen bin only there.{shown.OUTLINE}")
                layer = layer_of(Choices.chosen)
                self.texture = components.brush_pad(
                    "explore-texture", colours=["#ffffff"], layer=layer
                )
                self.links = clickable("explore-links")
        self.drawn = [self.generators, self.exemplar, self.matrix, self.changes]
        self.drawn += [self.texture, self.links, self.status]
        self.outputs = [self.state, self.mix, self.change, *self.drawn]
        self._listen()

    def open(self, session: Session) -> Updates:
        """Update `outputs`. A generator may be slow to draw, so the last one's work is cleared."""
        choices = session.open
        return {
            self.state: session,
            self.mix: choices.mix,
            self.change: choices.doublings.get(choices.chosen, 0),
            self.generators: shown.generator_buttons(self.files, session),
            self.exemplar: shown.exemplar_with_spots(self.files, choices),
            self.matrix: "",
            self.changes: "",
            self.texture: gr.update(
                value=choices.strokes, layer=layer_of(choices.chosen), picture=""
            ),
            self.links: "",
            self.status: lines(self.files, [_WAIT]),
        }

    def _listen(self) -> None:
        def switch(session: Session, click: gr.EventData) -> Updates:
            return self.open(session.opening(session.generators[int(click.number)].run))

        def move(session: Session, end: str, click: gr.EventData) -> Updates:
            choices = session.open
            last = np.array(load(choices.run).exemplar.shape[1::-1]) - 1
            x, y = map(int, np.clip([click.x, click.y], 0, 1) * last)
            moved = replace(choices, spots=choices.spots | {end: (x, y)}, mix="AB".index(end))
            return {self.state: session.with_open(moved), self.mix: moved.mix}

        def choose(session: Session, click: gr.EventData) -> Updates:
            first, second = sorted([int(click.row), int(click.column)])
            choices = replace(session.open, chosen=(first, second))
            return {
                self.state: session.with_open(choices),
                self.change: choices.doublings.get(choices.chosen, 0),
                self.texture: gr.update(layer=layer_of(choices.chosen)),
            }

        def reset(session: Session | None) -> Updates:
            if session is None:
                return {self.state: None}
            plain = session.with_open(replace(session.open, doublings={}, strokes=[]))
            return {self.state: plain, self.change: 0, self.texture: []}

        state = self.state
        _in_turn_on(self.generators.select, switch, state, self.outputs)
        _in_turn_on(self.exemplar.select, move, [state, self.end], self.outputs)
        _in_turn_on([self.matrix.select, self.changes.select], choose, state, self.outputs)
        _in_turn_on(self.reset.click, reset, state, self.outputs)
        self._follow(self.mix, _mixed)
        self._follow(self.change, _changed)
        self._follow(self.texture, _brushed)
        on_latest([state.change, self.seed.change], self._draw, [state, self.seed], self.drawn)

    def _follow(self, control: gr.HTML, change: Callable[[Choices, _Value], Choices]) -> None:
        """Put each of the control's values into the open generator's choices."""

        def changed(session: Session | None, value: _Value) -> Session | None:
            return session and session.with_open(change(session.open, value))

        on_latest(control.input, changed, [self.state, control], self.state, concurrency_id=_TURNS)

    def _draw(self, session: Session | None, seed: float | None) -> Updates:
        if session is None:
            return {self.status: gr.skip()}
        choices, condition = session.open, session.open.condition()
        updates: Updates = {
            self.generators: shown.generator_buttons(self.files, session),
            self.exemplar: shown.exemplar_with_spots(self.files, choices),
            self.matrix: shown.bin_buttons(choices, np.asarray(condition)),
            self.changes: shown.change_buttons(choices),
        }
        try:
            key = jax.random.key(components.parse_seed(seed))
        except InputError as error:
            return updates | {self.status: error_lines(self.files, error)}
        address = self.files.show(load(choices.run).sample(key, SHAPE, condition), transient=True)
        return updates | {
            self.texture: gr.update(picture=address),
            self.links: shown.download_links(self.files, choices, address),
            self.status: "",
        }


def _mixed(choices: Choices, mix: float) -> Choices:
    return replace(choices, mix=mix)


def _changed(choices: Choices, doublings: float) -> Choices:
    return replace(choices, doublings=choices.doublings | {choices.chosen: doublings})


def _brushed(choices: Choices, strokes: components.Strokes) -> Choices:
    return replace(choices, strokes=strokes)


def _training_tab(tasks: TaskQueue) -> tuple[Picker, Panel]:
    """Build the tab. Its panel's result is the generator's file."""
    gr.Markdown(
        "A generator learns one photo. Choose one whose look changes from place to place, as that "
        "is what you will steer. Training goes on if you close this page."
    )
    with gr.Row():
        with gr.Column(scale=2):
            photo = Picker(tasks.files, "train", "stones", components.corner_pad)
        with gr.Column(scale=3):
            preset = gr.Radio(_PRESETS, value="fast", label="Generator")
            length = slider("train-length", "Length, in per cent of that", (1, 100), 1, 100)
            with gr.Row():
                scale, seed = components.scale_box(), components.seed_box()
            panel = Panel(tasks, "train", "Train", lasting=True)

    panel.runs(_train, [photo.source, photo.pad, preset, length, scale, seed])
    return photo, panel


def _train(
    task: Task,
    source: str,
    corners: components.Corners,
    preset: str,
    per_cent: float,
    scale: str | None,
    seed: float | None,
) -> TaskResult:
    key = jax.random.key(components.parse_seed(seed))
    model = texjax.make_model("cooc", preset=preset)
    # The learning rate's decay is laid out for the model's own steps.
    model = model.replace(steps=round(model.steps * per_cent / 100))
    whole = InputFiles().exemplars([source], carrying=False)
    photo, name = components.straightened(whole, corners)
    pixels = at_training_size(model, photo.images[0], components.parse_scale(scale), name=name)
    picture = Picture(np.asarray(pixels), photo.bits, photo.profile)
    task.status = "Measuring the photo and compiling, which takes a minute or two on a CPU…"
    generator = texjax.train(key, model, picture, scale=1, progress=task.begin("training"))
    generator.save(path := task.folder / f"{Path(source).stem}-{preset}.safetensors")
    return TaskResult(path, save_links(task.files, path))

"""The Explore tab: editing the condition of a cooc generator, as in Darzi et al.'s tool."""

from dataclasses import dataclass, field, replace
from functools import lru_cache, partial

import gradio as gr
import jax
import numpy as np
from gradio.components import Component

import texjax
from texjax.errors import InputError
from texjax.inputs.numbers import check_seed
from texjax.training.conditions import SPOT, at_spot, extreme_spots
from texjax.training.cooc import STRIDE
from texjax.ui import pad
from texjax.ui.files import ServedFiles
from texjax.ui.picker import dropzone, quietly_on, seed_box
from texjax.ui.results import error_line, lines, links

_SHAPE = 384, 384  # a slow CPU draws this within a second
_CELLS = _SHAPE[0] // STRIDE


@dataclass(frozen=True, eq=False)
class Choices:
    """What one browser tab has chosen: a generator, two spots on its exemplar, and bins."""

    run: str
    spots: dict[str, tuple[int, int]]
    chosen: tuple[int, int] = (0, 0)  # the bin that the slider is for
    doublings: dict[tuple[int, int], float] = field(default_factory=dict)  # of each changed bin

    @classmethod
    def of(cls, run: str) -> "Choices":
        return cls(run, dict(zip("AB", extreme_spots(load(run)), strict=True)))


@lru_cache(8)
def load(run: str) -> texjax.Generator:
    generator = texjax.load_generator(run)
    if generator.model.name != "cooc":
        raise InputError(f"{run} is {generator.model.name}, and only cooc can be explored.")
    return generator


def condition(choices: Choices, mix: float, region: np.ndarray) -> jax.Array:
    """Between the two spots, with the bins changed in `region`."""
    start, end = (at_spot(load(choices.run), *spot) for spot in choices.spots.values())
    plain = edited = texjax.mix_conditions(start, end, mix)
    for (first, second), doublings in choices.doublings.items():
        edited = texjax.edit_bin(edited, first, second, 2.0**doublings)
    return texjax.mix_conditions(plain, edited, region)


def build(files: ServedFiles, run: str, tab: gr.Tab) -> None:
    state = gr.State()
    with gr.Row():
        with gr.Column(min_width=260, scale=3):
            gr.Markdown("**Pick a spot** on the exemplar, or slide between two.")
            exemplar = pad.clickable("explore-exemplar")
            end = gr.Radio(["A", "B"], value="A", label="A click moves")
            mix = gr.Slider(0, 1, 0.5, step=0.01, label="From A to B", buttons=[])
            drop = dropzone("Drop a run's generator.safetensors", "explore-run")
        with gr.Column(min_width=260, scale=3):
            gr.Markdown("**Pick a bin**: how often two colours lie together.")
            matrix = pad.clickable("explore-matrix")
            change = gr.Slider(
                -4, 4, 0, step=0.25, label="Lower or raise it, in doublings", buttons=[]
            )
            reset, seed = gr.Button("Reset the bins"), seed_box()
        with gr.Column(min_width=300, scale=5):
            gr.Markdown("**Brush** on the texture to change the bins only there.")
            texture = pad.brushable("explore-texture", ("#ffffff",), "", 1.0)
            status = gr.HTML(lines(files, ["Compiling…"]), elem_id="explore-status")

    @lru_cache(8)
    def picture_of(run: str) -> str:
        return files.show(load(run).exemplar)

    def opened(choices: Choices | None) -> Choices:
        return choices or Choices.of(run)

    def draw(
        choices: Choices, mix: float, seed: int | None, strokes: pad.Strokes
    ) -> dict[Component, object]:
        choices, mix = opened(choices), mix or 0  # a box that is being typed in holds None
        generator, everywhere = load(choices.run), np.ones((_CELLS, _CELLS), np.float32)
        brushed = pad.drawn(strokes, _SHAPE)[..., 3].reshape(_CELLS, STRIDE, _CELLS, STRIDE)
        guide = condition(choices, mix, brushed.mean((1, 3)) if strokes else everywhere)
        try:
            check_seed(seed or 0)
        except InputError as error:
            return {status: error_line(files, error)}
        made = generator.sample(jax.random.key(seed or 0), _SHAPE, guide)
        address, bins = files.show(made, transient=True), condition(choices, mix, everywhere)
        return {
            exemplar: _exemplar(picture_of(choices.run), generator.exemplar.shape, choices),
            matrix: _matrix(np.asarray(bins)[0, 0], np.asarray(generator.palette.centres), choices),
            texture: gr.update(picture=address),
            status: links({"explored.png": address}),
        }

    def dropped(path: str) -> dict[Component, object]:
        try:
            return {state: Choices.of(path), drop: None, change: 0}
        except InputError as error:
            return {status: error_line(files, error), drop: None}

    def move(choices: Choices, end: str, click: gr.EventData) -> tuple[Choices, float]:
        last = np.array(load(choices.run).exemplar.shape[1::-1]) - 1
        x, y = map(int, np.clip([click.x, click.y], 0, 1) * last)
        return replace(choices, spots=choices.spots | {end: (x, y)}), "AB".index(end)

    def choose(choices: Choices, click: gr.EventData) -> tuple[Choices, float]:
        first, second = sorted([int(click.row), int(click.column)])
        return replace(choices, chosen=(first, second)), choices.doublings.get((first, second), 0)

    def adjust(choices: Choices, doublings: float) -> Choices:
        return replace(choices, doublings=choices.doublings | {choices.chosen: doublings or 0})

    def restore(choices: Choices) -> tuple[Choices, float]:
        return replace(choices, doublings={}), 0

    # A change of state is only announced through the queue.
    on = partial(quietly_on, queue=True, trigger_mode="always_last")
    on(tab.select, opened, state, state)
    on(drop.upload, dropped, drop, [state, drop, change, status])
    on(exemplar.select, move, [state, end], [state, mix])
    on(matrix.select, choose, state, [state, change])
    on(change.input, adjust, [state, change], state)
    on(reset.click, restore, state, [state, change])
    changes = [state.change, mix.input, seed.change, texture.input]
    on(changes, draw, [state, mix, seed, texture], [exemplar, matrix, texture, status])


def _exemplar(address: str, shape: tuple[int, ...], choices: Choices) -> str:
    """The exemplar, with the square that is measured around each spot."""
    sides = np.array(shape[1::-1])
    size = np.minimum(SPOT, sides) / sides
    squares = ""
    for name, spot in choices.spots.items():
        left, top = np.clip(spot / sides - size / 2, 0, 1 - size)
        style = f"left:{left:%};top:{top:%};width:{size[0]:%};height:{size[1]:%}"
        squares += f'<span style="{style}"><b>{name}</b></span>'
    return f'<button><img src="{address}" alt="The exemplar">{squares}</button>'


def _matrix(bins: np.ndarray, colours: np.ndarray, choices: Choices) -> str:
    """A table of bins, with the palette's colours along its axes."""
    count, levels = len(colours), np.round(255 * colours.clip(0, 1)).astype(int)
    heads = [
        '<i style="background:rgb({},{},{})"></i>'.format(*np.broadcast_to(level, 3))
        for level in levels
    ]
    cells = ["<span></span>", *heads]
    for row, shares in enumerate(bins.reshape(count, count)):
        cells.append(heads[row])
        for column, share in enumerate(shares):
            pair = min(row, column), max(row, column)
            doublings = choices.doublings.get(pair, 0)
            cells.append(
                f'<button data-row="{row}" data-column="{column}" '
                f'aria-pressed="{str(pair == choices.chosen).lower()}" '
                f'style="--strength:{np.sqrt(share / bins.max()):.0%}">{100 * share:.1f}'
                f"<small>{f'×{2**doublings:.2g}' * bool(doublings)}</small></button>"
            )
    return f'<div class="bins" style="--count:{count}">{"".join(cells)}</div>'

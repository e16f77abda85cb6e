"""The settings that several tabs have: their boxes, and reading what is typed in them."""

import gradio as gr

from texjax.errors import InputError
from texjax.inputs.numbers import check_seed, parse_factor

# Those that can fill a hole, and follow labels.
GUIDED_METHODS = [("patch: in seconds", "patch"), ("guided: joins up lines, in a minute", "guided")]


def method_box(methods: list[tuple[str, str]]) -> gr.Dropdown:
    return gr.Dropdown(methods, label="Method", filterable=False, scale=2, min_width=240)


def size_box(value: str | None = None) -> gr.Textbox:
    return gr.Textbox(value, label="Size", placeholder="512, 640x480", min_width=130, max_lines=1)


def scale_box() -> gr.Textbox:
    return gr.Textbox(label="Scale", placeholder="0.5 halves it", min_width=115, max_lines=1)


def seed_box() -> gr.Number:
    return gr.Number(0, label="Seed", placeholder="0", min_width=80)


def typed(text: str | None) -> str | None:
    """None if the box is blank."""
    return (text or "").strip() or None


def parse_scale(text: str | None) -> float | None:
    return parse_factor(text, "the scale") if text and typed(text) else None


def parse_seed(number: float | None) -> int:
    """A box that is empty, or half typed, holds None."""
    seed = int(number or 0)
    if number and seed != number:
        raise InputError(f"the seed must be a whole number, not {number}.")
    check_seed(seed)
    return seed

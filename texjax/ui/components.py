"""The small components that every tab is built from. Their scripts are in `scripts/`."""

from functools import partial
from pathlib import Path
from typing import Literal

import gradio as gr

Update = dict[str, object]  # from `gr.update` or `gr.skip`
Updates = dict[gr.blocks.Block, object]  # the new values of some of an event's outputs

# As `gr.on`, with no spinner and no public route. By default Gradio drops an event that comes while
# it is busy with the last. `on_each` drops none, and `on_latest` only those that are out of date.
on_each = partial(gr.on, show_progress="hidden", api_visibility="private", trigger_mode="multiple")
on_latest = partial(on_each, trigger_mode="always_last")

_SLIDER = """
<label>{label}<input type="number" {limits} step="any"></label>
<input type="range" {limits} step="{step}" aria-label="Slider for {label}">
"""


def scripted(
    script: str,
    name: str,
    value: object = "",
    template: str = "${value}",
    classes: str | None = None,
    **props: object,
) -> gr.HTML:
    """HTML that `script` brings to life. It and the template can read `value` and `props`."""
    return gr.HTML(
        value,
        html_template=template,
        js_on_load=Path(__file__).with_name("scripts").joinpath(script).read_text("utf-8"),
        apply_default_css=False,
        elem_id=name,
        elem_classes=classes,
        **props,  # type: ignore[arg-type]
    )


def clickable(name: str, html: str = "", classes: str | None = None) -> gr.HTML:
    """A click on a button in it is a `select` event, with its data, and `x` and `y` in 0..1."""
    return scripted("clicks.js", name, html, classes=classes)


def message_box(name: str, html: str = "") -> gr.HTML:
    """An error in it goes as soon as the user does anything else."""
    return scripted("messages.js", name, html, '<div role="status">${value}</div>', "messages")


def slider(name: str, label: str, ends: tuple[float, float], step: float, value: float) -> gr.HTML:
    """Its value is always a number between the ends. Gradio's own sends whatever is half typed."""
    limits = 'min="{}" max="{}"'.format(*ends)
    template = _SLIDER.format(label=label, limits=limits, step=step)
    return scripted("slider.js", name, value, template, "slider")


def dropzone(label: str, name: str, count: Literal["single", "multiple"] = "single") -> gr.File:
    """Empty it after each upload. It would show a link to the file, which isn't served."""
    return gr.File(label=label, file_count=count, height=72, elem_id=name, elem_classes="drop")


def sheet(over: str) -> str:
    """A template for the props `picture` and `proportions`, with the HTML `over` laid on top."""
    picture = """${picture ? `<img src="${picture}" alt="" draggable="false">` : ''}"""
    return f'<div class="sheet" style="--proportions: ${{proportions}}">{picture}{over}</div>'

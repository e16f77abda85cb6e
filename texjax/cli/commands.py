"""The table of subcommands, and how each ends."""

import logging
import os
import sys
from collections.abc import Callable
from typing import Annotated

import typer

import texjax
from texjax.cli import (
    codec,
    compare,
    options,
    redraw,
    retouch,
    sample,
    synth,
    train,
    ui,
    video,
    weights,
)
from texjax.cli.parsing import Command, expand_wildcards
from texjax.cli.terminal import Notes, say
from texjax.errors import DivergedError, InputError
from texjax.runtime.memory import explaining_memory

app = typer.Typer(
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"]},
)
_COMMANDS: list[Callable[..., None]] = [
    synth.synth,
    retouch.seamless,
    retouch.inpaint,
    retouch.extend,
    redraw.transfer,
    redraw.edit,
    train.train,
    sample.sample,
    sample.morph,
    video.video,
    codec.compress,
    codec.decompress,
    compare.compare,
]
for command in _COMMANDS:
    app.command(cls=Command, no_args_is_help=True)(command)
app.command()(ui.ui)
app.add_typer(weights.app, name="weights")


@app.callback(invoke_without_command=True)
def texjax_(
    version: Annotated[bool, typer.Option("--version", help="Show the version.")] = False,
) -> None:
    """Turn one example of a texture into as much more of it as you want."""
    if version:
        print(f"texjax {texjax.__version__}")


def run(words: list[str]) -> None:
    logging.getLogger("texjax").addHandler(Notes())
    words = expand_wildcards(words) if os.name == "nt" else words
    try:
        with explaining_memory("Choose a smaller size, or a smaller --scale."):
            app(options.spread_maps(words), prog_name="texjax")
    except (InputError, DivergedError) as error:
        say(f"error: {error}")
        sys.exit(2 if isinstance(error, InputError) else 1)

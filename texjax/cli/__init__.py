"""The `texjax` command. Each subcommand checks what it can before it imports JAX."""

import atexit
import gc
import logging
import os
import signal
import sys
from collections.abc import Callable
from types import FrameType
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
    app.command(no_args_is_help=True)(command)
app.command()(ui.ui)
app.add_typer(weights.app, name="weights")


@app.callback(invoke_without_command=True)
def texjax_(
    version: Annotated[bool, typer.Option("--version", help="Show the version.")] = False,
) -> None:
    """Turn one example of a texture into as much more of it as you want."""
    if version:
        print(f"texjax {texjax.__version__}")


class _Stopped(BaseException):
    """Ctrl-C, or a request to end. Unlike KeyboardInterrupt, no library takes it for its own."""


def main() -> None:
    gc.set_threshold(200_000)  # importing and tracing make many objects, and little garbage
    atexit.register(gc.freeze)  # nor is there any need to sweep them up on the way out
    logging.getLogger("texjax").addHandler(Notes())
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, _stop)
    try:
        with explaining_memory("Choose a smaller size, or a smaller --scale."):
            app(options.spread_maps(sys.argv[1:]), prog_name="texjax")
    except (InputError, DivergedError) as error:
        say(f"error: {error}")
        sys.exit(2 if isinstance(error, InputError) else 1)
    except _Stopped as stopped:
        say("stopped")
        sys.stdout.flush()
        # Unwinding has removed any unfinished file. A normal exit would wait for the device.
        os._exit(128 + stopped.args[0])


def _stop(number: int, _: FrameType | None) -> None:
    raise _Stopped(number)

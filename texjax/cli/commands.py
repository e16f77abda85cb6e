"""The table of subcommands, how each ends, and `texjax ui` and `texjax weights`."""

import logging
import os
import socket
import sys
import warnings
from collections.abc import Callable
from typing import Annotated

import typer
from typer import Argument, Option

import texjax
from texjax.cli import options, representation, retouch, sample, synth, terminal, train
from texjax.errors import DivergedError, InputError, require
from texjax.inputs.memory import explaining_memory

_LOOPBACK = "127.0.0.1"
_USUAL_PORT = 7860

_BACKBONES = "vgg19|resnet18|resnet50|inception"

app = typer.Typer(
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"]},
)
_COMMANDS: list[Callable[..., None]] = [
    synth.synth,
    synth.material,
    retouch.seamless,
    retouch.inpaint,
    retouch.extend,
    synth.transfer,
    synth.edit,
    train.train,
    sample.sample,
    sample.morph,
    representation.video,
    representation.compress,
    representation.decompress,
    representation.compare,
]
for command in _COMMANDS:
    app.command(cls=options.Command, no_args_is_help=True)(command)
weights_app = typer.Typer(
    no_args_is_help=True, help="Fetch, convert and list the networks' weights."
)
app.add_typer(weights_app, name="weights")


@app.callback(invoke_without_command=True)
def texjax_(
    version: Annotated[bool, Option("--version", help="Show the version.")] = False,
) -> None:
    """Turn one example of a texture into as much more of it as you want."""
    if version:
        print(f"texjax {texjax.__version__}")


def run(words: list[str]) -> None:
    """Run a command line. A user's mistake exits with 2, and training that diverges with 1."""
    logging.getLogger("texjax").addHandler(terminal.Notes())
    # The decoders' own remarks on a damaged file would only come before our message about it.
    for name in "imagecodecs", "psd_tools", "tifffile":
        logging.getLogger(name).setLevel(logging.CRITICAL)
    warnings.filterwarnings("ignore", module="PIL|psd_tools")
    words = options.expand_wildcards(words) if os.name == "nt" else words
    try:
        with explaining_memory("Choose a smaller size, or a smaller --scale."):
            app(options.spread_maps(words), prog_name="texjax")
    except (InputError, DivergedError) as error:
        terminal.say(f"error: {error}")
        sys.exit(2 if isinstance(error, InputError) else 1)


@app.command()
def ui(
    port: Annotated[
        int | None, Option(metavar="N", help=f"Default: {_USUAL_PORT}, or else any that is free.")
    ] = None,
    run: Annotated[
        str, Option("--run", metavar="RUN", help="The cooc generator that Explore opens on.")
    ] = "cooc",
    backbone: options.Network = None,
    weights: options.Weights = None,
) -> None:
    """Serve a page to make, paint and explore textures on, to this machine alone."""
    if port is not None and not 0 <= port <= 65535:
        raise InputError(f"--port {port} is out of range. Give 1 to 65535, or 0 for any.")
    # Settings that were meant for other apps could share this one, or open folders to it.
    for name in [name for name in os.environ if name.startswith("GRADIO_")]:
        del os.environ[name]
    os.environ["GRADIO_ANALYTICS_ENABLED"] = "False"
    with _listen(port) as listener:
        require("gradio", "ui", "the page needs")

        from texjax.ui.server import serve

        serve(listener, run, backbone or "vgg19", weights)


def _listen(port: int | None) -> socket.socket:
    """Open the port on the loopback address. With none, try the usual one and then any."""
    try:
        return socket.create_server((_LOOPBACK, _USUAL_PORT if port is None else port))
    except OSError as error:
        if port is None:
            return _listen(0)
        raise InputError(
            f"can't listen on --port {port}: {os.strerror(error.errno or 0)}. Choose another."
        ) from error


@weights_app.command("list")
def list_() -> None:
    """Show each backbone, and where it is cached."""
    from texjax.io.weights import list_weights

    for name, repository, size, cached in list_weights():
        print(f"{name:<9} {repository:<25} {size / 1e6:4.0f} MB  {cached or 'not cached'}")


@weights_app.command()
def fetch(name: Annotated[str, Argument(metavar=f"[{_BACKBONES}]")] = "vgg19") -> None:
    """Download a backbone from Hugging Face into the cache, for use offline."""
    from texjax.io import weights

    with terminal.progress("weights") as report:
        path = weights.fetch(name, report)
    print(path)


@weights_app.command()
def convert(
    file: Annotated[str, Argument(metavar="FILE", help="A .safetensors, .pth or .h5 file.")],
    backbone: Annotated[str, Option(metavar=_BACKBONES, help="What the file holds.")] = "vgg19",
    output: Annotated[
        str | None,
        Option("-o", "--output", metavar="FILE", help="Write here, and not into the cache."),
    ] = None,
) -> None:
    """Put weights of your own into the cache, so that later runs need no --weights."""
    from texjax.io import weights

    print(weights.convert(file, backbone, output))

"""`texjax ui`: starting the page, on the loopback address."""

import os
import socket
from typing import Annotated

from typer import Option

from texjax.cli import options
from texjax.errors import InputError, require

_LOOPBACK = "127.0.0.1"
_USUAL_PORT = 7860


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
    try:
        return socket.create_server((_LOOPBACK, _USUAL_PORT if port is None else port))
    except OSError as error:
        if port is None:
            return _listen(0)
        raise InputError(
            f"can't listen on --port {port}: {os.strerror(error.errno or 0)}. Choose another."
        ) from error

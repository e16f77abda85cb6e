"""The `texjax` command. Each subcommand checks what it can before it imports JAX.

This file imports little, so that Ctrl-C is handled from the first moment.
"""

import atexit
import gc
import os
import signal
import sys
import threading
from contextlib import suppress
from types import FrameType

_SIGNALS = "SIGINT", "SIGTERM", "SIGHUP", "SIGBREAK"  # each platform has three of them
_DEFAULTS = {
    "XLA_PYTHON_CLIENT_PREALLOCATE": "false",  # or JAX takes three quarters of a GPU at once
    "TF_CPP_MIN_LOG_LEVEL": "3",  # or XLA lists all its memory before our message that it ran out
}


class _Stopped(BaseException):
    """Ctrl-C, or a request to end. Unlike KeyboardInterrupt, no library takes it for its own."""


def main() -> None:
    """Run the command. A signal unwinds it, which removes unfinished files, and then ends it."""
    received: list[int] = []

    def stop(number: int, _: FrameType | None) -> None:
        received.append(number)
        if number != signal.SIGINT:  # A closing terminal sends two, and cleaning up must finish.
            signal.signal(number, signal.SIG_IGN)
        raise _Stopped

    def unraisable(report: "sys.UnraisableHookArgs") -> None:
        """Python drops what is raised in a finaliser or a callback, so it is raised again."""
        if report.exc_type is _Stopped:
            threading.Timer(0.01, signal.raise_signal, [signal.SIGINT]).start()
        else:
            sys.__unraisablehook__(report)

    try:
        for number in (getattr(signal, name) for name in _SIGNALS if hasattr(signal, name)):
            if number == signal.SIGINT or signal.getsignal(number) != signal.SIG_IGN:  # by nohup
                signal.signal(number, stop)
        sys.unraisablehook = unraisable
        for name, value in _DEFAULTS.items():
            os.environ.setdefault(name, value)
        gc.set_threshold(200_000)  # importing and tracing make many objects, and little garbage
        atexit.register(gc.freeze)  # nor is there any need to sweep them up on the way out

        from texjax.cli.commands import run

        run(sys.argv[1:])
    finally:
        if received:  # An import that is stopped may raise an error of its own in place of ours.
            with suppress(OSError, _Stopped):
                print("stopped", file=sys.stderr, flush=True)
                sys.stdout.flush()
            # Unwinding has removed any unfinished file. A normal exit would wait for the device.
            os._exit(128 + received[0])

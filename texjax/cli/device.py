"""Starting work on a device, and saying which it is."""

import os
import shutil
import subprocess
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from texjax.cli import terminal
from texjax.errors import how_to_install

_CARDS = Path("/sys/bus/pci/devices")
_NVIDIA, _DISPLAY = "0x10de", "0x03"  # a PCI vendor, and a class


@contextmanager
def working(label: str) -> Iterator[Callable[[float, float], None]]:
    """Turn the caches on, and yield a `report(done, total)`. This imports JAX."""
    from texjax.io.programs import cached_programs

    announce()
    with cached_programs(), terminal.progress(label) as report:
        yield report


def announce() -> None:
    import jax

    first, *others = jax.local_devices()
    name = first.platform.upper()
    kind = "" if first.device_kind == first.platform else f", {first.device_kind}"
    terminal.say(f"device: {name}{kind}" + f" (1 of {1 + len(others)})" * bool(others))
    chosen = os.environ.get("JAX_PLATFORMS") == "cpu"
    if name == "CPU" and not chosen and (card := unseen_gpu()):
        terminal.say(
            f"warning: this machine has {card}, which JAX can't see. It needs Linux or WSL, the "
            f"card's driver, and {how_to_install('cuda')}. JAX_PLATFORMS=cpu hides this warning."
        )


def unseen_gpu() -> str | None:
    """NVIDIA's own tool finds a card under Windows too, and the PCI bus one without a driver."""
    if tool := shutil.which("nvidia-smi"):
        with suppress(OSError, subprocess.SubprocessError):
            listed = subprocess.run([tool, "-L"], capture_output=True, text=True, timeout=5).stdout
            if listed.startswith("GPU "):
                return f"a GPU, {listed.splitlines()[0].partition(': ')[2].partition(' (')[0]}"
    for card in _CARDS.glob("*"):
        with suppress(OSError):
            vendor, kind = ((card / name).read_text().strip() for name in ("vendor", "class"))
            if vendor == _NVIDIA and kind.startswith(_DISPLAY):
                return "an NVIDIA GPU"
    return None

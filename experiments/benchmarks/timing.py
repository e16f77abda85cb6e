"""Timing that is fair on a machine whose speed drifts."""

import subprocess
import sys
import time
from collections.abc import Callable
from typing import Any, NamedTuple

# A child starts out with its parent's peak memory, so a small process in between measures it.
_MEASURE = (
    "import resource, subprocess, sys; subprocess.run(sys.argv[1:], check=True);"
    "print(resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)"
)
_RSS_UNIT = 1 if sys.platform == "darwin" else 1024


class Peer(NamedTuple):
    name: str
    run: Callable[[], Any]


class Row(NamedTuple):
    work: str
    ours: float  # seconds
    theirs: tuple[str, float] | None
    compiling: float | None = None
    memory: float | None = None  # bytes
    share: float | None = None  # of the matrix product's rate

    def cells(self) -> list[str]:
        peer = ratio = ""
        if self.theirs:
            peer, faster = "{} {:.2f} s".format(*self.theirs), self.theirs[1] / self.ours
            ratio = f"{faster:.1f}x as fast" if faster >= 0.95 else f"{1 / faster:.1f}x the time"
        return [
            self.work,
            f"{self.ours:.2f} s",
            peer,
            ratio,
            f"{self.share:.0%}" if self.share else "",
            f"{self.compiling:.0f} s" if self.compiling else "",
            f"{self.memory / 1e9:.2f} GB" if self.memory else "",
        ]


COLUMNS = ["Work", "texjax", "Peer", "Ratio", "Share of the limit", "Compiling", "Memory"]


def seconds(function: Callable[[], Any]) -> float:
    start = time.perf_counter()
    function()
    return time.perf_counter() - start


def race(work: str, ours: Callable[[], Any], peer: Peer | None, rounds: int) -> Row:
    """Each side's best time, taking turns."""
    times = [(seconds(ours), seconds(peer.run) if peer else 0) for _ in range(rounds)]
    best, theirs = map(min, zip(*times, strict=True))
    return Row(work, best, peer and (peer.name, theirs))


def race_warm(work: str, ours: Callable[[], Any], peer: Peer | None, rounds: int) -> Row:
    """What our first call takes beyond the best is tracing and compiling."""
    first = seconds(ours)
    row = race(work, ours, peer, rounds)
    return row._replace(compiling=first - row.ours)


def run_python(*arguments: Any, environment: dict[str, str] | None = None) -> tuple[list[str], int]:
    """The lines that a new process prints, and its peak memory in bytes."""
    line = [sys.executable, "-c", _MEASURE, sys.executable, *map(str, arguments)]
    done = subprocess.run(line, env=environment, capture_output=True, text=True)
    if done.returncode:
        raise RuntimeError(done.stderr)
    *lines, peak = done.stdout.splitlines()
    return lines, int(peak) * _RSS_UNIT

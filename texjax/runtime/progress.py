"""Reports of progress, and the time left. This needs no JAX, so a download can use it."""

import math
from collections import deque
from collections.abc import Callable
from itertools import accumulate

Progress = Callable[[float, float], None]  # called with the work that is done, and the total


class TimeLeft:
    """Estimates the time left, from the pace since the first work was finished.

    Compiling comes in bursts, mostly early. The mean pace would have them go on to the end, and the
    median pace would have no more of them, so this takes the geometric mean of the two.
    """

    def __init__(self, label: str) -> None:
        self.label, self.since, self.first = label, 0.0, 0.0
        self.latest = 0.0, 0.0  # the work that was done, and when
        self.paces: deque[tuple[float, float]] = deque(maxlen=200)  # each with its work

    def describe(self, done: float, total: float, now: float) -> str | None:
        """Return a line with the share that is done and the time left, once there is a pace."""
        if not self.first:
            self.since, self.first, self.latest = now, done, (done, now)
        if not self.first < done < total:
            return None
        # Reports that come in a rush say nothing of the pace, so a pace takes half a second.
        work, seconds = done - self.latest[0], now - self.latest[1]
        if work > 0 and seconds >= 0.5:
            self.paces.append((seconds / work, work))
            self.latest = done, now
        mean = (now - self.since) / (done - self.first)
        left = round((total - done) * math.sqrt(mean * (self._median() or mean)))
        return f"{self.label}: {done / total:.0%}, {left // 60}:{left % 60:02} left"

    def _median(self) -> float | None:
        ranked = sorted(self.paces)
        sums = list(accumulate(work for _, work in ranked))
        halfway = (pace for (pace, _), so in zip(ranked, sums, strict=True) if 2 * so >= sums[-1])
        return next(halfway, None)

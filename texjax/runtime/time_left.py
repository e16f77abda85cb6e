"""Estimating the time left from the pace so far. It needs no JAX, so a download can use it."""

import math
from collections import deque
from itertools import accumulate


class TimeLeft:
    """It counts from the first finished work, to leave out the start.

    Compiling comes in bursts, mostly early. The mean pace would have them go on to the end, and the
    median pace would have no more of them, so this takes the geometric mean of the two.
    """

    def __init__(self, label: str) -> None:
        self.label, self.since, self.first = label, 0.0, 0.0
        self.latest = 0.0, 0.0  # the work that was done, and when
        self.paces: deque[tuple[float, float]] = deque(maxlen=200)  # each with its work

    def describe(self, done: float, total: float, now: float) -> str | None:
        """None until there is a pace to go by."""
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

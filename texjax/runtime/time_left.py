"""Estimating the time left from the rate so far. It needs no JAX, so a download can use it."""


class TimeLeft:
    """It counts from the first finished work, to leave out most compiling."""

    def __init__(self, label: str) -> None:
        self.label, self.since, self.first = label, 0.0, 0.0

    def describe(self, done: float, total: float, now: float) -> str | None:
        """None until there is a rate to go by."""
        if not self.first:
            self.since, self.first = now, done
        if not self.first < done < total:
            return None
        left = round((total - done) * (now - self.since) / (done - self.first))
        return f"{self.label}: {done / total:.0%}, {left // 60}:{left % 60:02} left"

import pytest

from texjax.runtime import progress


@pytest.mark.parametrize("stalls", [{}, {0: 60}, {3: 25}, {2: 10, 5: 15}])
def test_the_time_left_is_right_half_a_minute_after_compiling_has_stalled_it(stalls, monkeypatch):
    times, now = [sum(1 + stalls.get(n, 0) for n in range(done)) for done in range(1, 101)], 0
    monkeypatch.setattr(progress.time, "monotonic", lambda: now)
    describe = progress.time_left("work")
    for done, now in enumerate(times[:-1], 1):
        line = describe(done, 100)
        if done > 31 + max(stalls, default=-30):
            minutes, seconds = map(int, line.split()[-2].split(":"))
            assert 60 * minutes + seconds == pytest.approx(times[-1] - now, abs=1)

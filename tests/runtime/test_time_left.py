import pytest

from texjax.runtime.progress import TimeLeft


@pytest.mark.parametrize("stalls", [{}, {3: 25}, {2: 10, 5: 15, 40: 20, 70: 30}])
def test_the_time_left_is_right_to_a_factor_of_two_though_compiling_stalls_the_work(stalls):
    times = [sum(1 + stalls.get(step, 0) for step in range(done)) for done in range(1, 101)]
    time_left = TimeLeft("work")
    for done, now in enumerate(times[:-1], 1):
        line = time_left.describe(done, 100, now)
        if 10 <= done <= 30:
            minutes, seconds = map(int, line.split()[-2].split(":"))
            assert 0.5 < (60 * minutes + seconds) / (times[-1] - now) < 2

import pytest


def first_in_ci(cases):
    """For slow cases of one fact: the first is long, and the others are exhaustive."""
    marks = pytest.mark.long, pytest.mark.exhaustive
    return [pytest.param(case, marks=marks[number > 0]) for number, case in enumerate(cases)]

import pytest


def first_in_ci(cases):
    """For slow cases of one fact: the first is long, and the others are exhaustive."""
    marks = pytest.mark.long, pytest.mark.exhaustive
    return [pytest.param(case, marks=marks[number > 0]) for number, case in enumerate(cases)]


def outside_ci(*cases):
    """Further cases of a fact that CI has one of. A tuple holds several arguments."""
    several = (case if isinstance(case, tuple) else (case,) for case in cases)
    return [pytest.param(*case, marks=pytest.mark.exhaustive) for case in several]

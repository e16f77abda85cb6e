"""A program that was written against a release still runs, and its generators draw the same."""

import json
from pathlib import Path

import numpy as np
import pytest

from tests.release import generators, interface

RELEASES = sorted(path.parent for path in Path(__file__).parent.glob("*/interface.json"))
STORED = [(folder, name) for folder in RELEASES for name in np.load(folder / "pictures.npz")]


@pytest.mark.parametrize("folder", RELEASES, ids=lambda folder: folder.name)
def test_no_released_name_argument_default_or_flag_has_gone(folder):
    released = json.loads((folder / "interface.json").read_text())
    assert list(interface.breaks(released, interface.describe())) == []


@pytest.mark.parametrize(("folder", "name"), STORED, ids=[f"{f.name}-{n}" for f, n in STORED])
def test_a_released_generator_draws_what_it_drew(folder, name):
    """The release itself draws one picture a grey level differently on JAX 0.7, and with AVX2."""
    records = [np.load(path) for path in folder.glob("pictures*.npz")]
    found = generators.pictures(generators.load(folder, name))
    each = [np.float32(record[name]) for record in records if name in record]
    drawn = min(each, key=lambda pictures: abs(pictures - found).max())
    assert drawn.std((1, 2)).max(-1).min() > 0.01, "a flat picture would hide a change"
    np.testing.assert_allclose(found, drawn, atol=2e-3)


KEY, SIZE = ["key", "positional_or_keyword", "required"], ["size", "positional_or_keyword", "512"]
TILE = ["tile", "keyword_only", "False"]


@pytest.mark.parametrize(
    ("now", "found"),
    [
        ({"f": [KEY, SIZE, ["new", "keyword_only", "None"], TILE], "g": None}, []),
        ({}, ["f is gone"]),
        ({"f": [KEY, SIZE]}, ["f has lost tile"]),
        ({"f": [KEY, [*SIZE[:2], "256"], TILE]}, ["f has another default for size"]),
        ({"f": [KEY, ["size", "keyword_only", "512"], TILE]}, ["f takes size in another way"]),
        ({"f": [KEY, ["new", *SIZE[1:]], SIZE, TILE]}, ["f takes size in another way"]),
        ({"f": [KEY, SIZE, TILE, ["new", "keyword_only", "required"]]}, ["f now needs new"]),
    ],
)
def test_each_kind_of_break_is_noticed_and_an_addition_is_none(now, found):
    assert list(interface.breaks({"f": [KEY, SIZE, TILE]}, now)) == found

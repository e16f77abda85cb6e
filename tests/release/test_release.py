"""A program that was written against a release still runs. `test_docs.py` runs its examples."""

import json
from pathlib import Path

import pytest

from tests.release import interface

RELEASES = sorted(path.parent for path in Path(__file__).parent.glob("*/interface.json"))
# The changelog has the upgrade step for each of these.
ANNOUNCED = [
    *(
        f"texjax {name} has another default for --preset"
        for name in ("inpaint", "seamless", "synth")
    ),
    *(
        f"texjax.{name} has another default for preset"
        for name in ("batch_size", "inpaint", "make_method", "seamless", "synthesize")
    ),
]


@pytest.mark.parametrize("folder", RELEASES, ids=lambda folder: folder.name)
def test_no_released_name_argument_default_or_flag_has_gone(folder):
    released = json.loads((folder / "interface.json").read_text())
    names = [name.removeprefix("texjax.") for name in released if name.startswith("texjax.")]
    assert list(interface.breaks(released, interface.describe(names))) == ANNOUNCED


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

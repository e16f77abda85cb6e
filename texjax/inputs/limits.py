"""What each method and preset can take, and how much memory it works in."""

from typing import NamedTuple

from texjax.errors import InputError, check_choice

PRESETS = ("fast", "paper")
MEMORY = 4.0  # gigabytes, past which a neural method works in blocks


class Limits(NamedTuple):
    smallest_exemplar: int  # pixels a side
    largest_result: dict[str, int]  # the side of the largest square, for each preset
    bytes_per_pixel: dict[str, int]  # of working memory, for each result in a batch
    neural: bool = False
    largest_exemplar: int | None = None  # one with more area than this square is shrunk
    guided_presets: tuple[str, ...] = ()  # those that take guides
    carrying_presets: tuple[str, ...] = ()  # and those that carry a material's maps


LIMITS = {
    "patch": Limits(
        smallest_exemplar=16,
        largest_result={"fast": 16384, "best": 8192, "paper": 2048},
        bytes_per_pixel={"fast": 120, "best": 200, "paper": 1500},
        guided_presets=("fast", "best"),
        carrying_presets=("fast", "best"),
    ),
    "gram": Limits(
        smallest_exemplar=32,
        largest_result={"fast": 4096, "paper": 4096},
        bytes_per_pixel={"fast": 4000, "paper": 4500},
        neural=True,
        largest_exemplar=512,
    ),
    "deepcorr": Limits(
        smallest_exemplar=32,
        largest_result={"fast": 4096, "paper": 4096},
        bytes_per_pixel={"fast": 6000, "paper": 7000},
        neural=True,
        largest_exemplar=512,
    ),
    "guided": Limits(
        smallest_exemplar=32,
        largest_result={"fast": 4096, "paper": 4096},
        bytes_per_pixel={"fast": 5000, "paper": 7000},
        neural=True,
        largest_exemplar=384,
        guided_presets=PRESETS,
        carrying_presets=("fast",),
    ),
}


def check_preset(method: str, preset: object) -> None:
    check_choice("method", method, LIMITS)
    if isinstance(preset, str) and preset == "best" and method != "patch":
        raise InputError(
            f"only the patch method has a best preset. For {method}, choose fast or paper."
        )
    check_choice("preset", preset, LIMITS[method].largest_result)

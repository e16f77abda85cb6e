"""What each method and preset can take, and how much memory it works in."""

from typing import NamedTuple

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
        largest_result={"fast": 16384, "paper": 2048},
        bytes_per_pixel={"fast": 120, "paper": 1500},
        guided_presets=("fast",),
        carrying_presets=("fast",),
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

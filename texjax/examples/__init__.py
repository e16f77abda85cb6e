"""Small openly licensed textures to try things on. CREDITS.md, beside them, says whose they are."""

from pathlib import Path

from texjax.errors import InputError, check_choice

__all__ = ["GENERATORS", "NAMES", "SMALL_GENERATORS", "generator_path", "path"]

NAMES = ("bricks", "gravel", "ice", "leaves", "shingles", "stones")
GENERATORS = ("cooc", "expand", "texturenet", "spade")  # of the fast preset
SMALL_GENERATORS = ("cooc-small", "expand-small")


def path(name: str) -> Path:
    """The file of the example called `name`, one of `NAMES`.

    >>> path("leaves").name
    'leaves.png'
    """
    if name not in NAMES:
        raise InputError(f"there is no example called {name!r}. Choose from {', '.join(NAMES)}.")
    return Path(__file__).with_name(f"{name}.png")


def generator_path(name: str) -> Path:
    """The file of one of `GENERATORS` or `SMALL_GENERATORS`.

    A wheel has them here, and a clone in `pretrained/`.
    """
    check_choice("shipped generator", name, GENERATORS + SMALL_GENERATORS)
    here = Path(__file__).with_name(f"{name}.safetensors")
    return here if here.exists() else here.parents[2] / "pretrained" / here.name

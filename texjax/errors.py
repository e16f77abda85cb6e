"""The errors that a user can mend. The command prints their message, with no traceback."""

from collections.abc import Collection, Mapping
from importlib import import_module
from numbers import Integral
from types import ModuleType


class InputError(ValueError):
    """A file or an option can't be used. The message names it, and the way out."""


class MissingFileError(InputError, FileNotFoundError):
    """A file that was named does not exist."""


class DivergedError(FloatingPointError):
    """A loss turned NaN in training."""


def check_choice(kind: str, choice: object, choices: Collection[str]) -> None:
    if choice not in tuple(choices):
        raise InputError(f"there is no {kind} {choice!r}. Choose from {', '.join(choices)}.")


def require(module: str, extra: str, who_needs: str) -> ModuleType:
    """Import a module that comes with an extra."""
    try:
        return import_module(module)
    except ImportError as error:
        raise InputError(
            f"{who_needs} {module}, which is missing. Install {how_to_install(extra)}."
        ) from error


def how_to_install(extra: str) -> str:
    return f"the {extra} extra: in texjax's folder, pip install '.[{extra}]'"


def checked_mapping(setting: str, given: object) -> Mapping[str, object]:
    """A setting that is a dict by name. None is an empty one."""
    if given is not None and not (isinstance(given, Mapping) and set(map(type, given)) <= {str}):
        raise InputError(f"{setting} must be a dict by name, not {given!r:.60}.")
    return given or {}


def check_counts(**counts: object) -> None:
    for name, count in counts.items():
        if not isinstance(count, Integral) or int(count) < 1:
            raise InputError(f"{name} must be a whole number, 1 or more, not {count!r}.")

"""Taking a command line as people type it."""

import glob
from collections.abc import Callable
from typing import Any

from typer.core import TyperCommand

from texjax.errors import InputError
from texjax.inputs.numbers import parse_factor


class Command(TyperCommand):
    def parse_args(self, ctx: Any, args: list[str]) -> list[str]:  # typer's context is private
        maps = [args[at + 1] for at, word in enumerate(args[:-1]) if word == "--maps"]
        if maps and not self._has_picture(ctx, args):
            raise InputError(
                f"--maps takes every file that follows it, here {', '.join(maps)}, and that leaves "
                f"no picture. Put the picture first: texjax {self.name} PICTURE --maps FILE..."
            )
        return super().parse_args(ctx, args)

    def _has_picture(self, ctx: Any, args: list[str]) -> bool:
        values, _, _ = self.make_parser(ctx).parse_args(list(args))
        (name, *_) = (each.name for each in self.params if each.param_type_name == "argument")
        picture = values.get(str(name))
        return "help" in values or (isinstance(picture, str | tuple) and bool(picture))


def factor(flag: str) -> Callable[[object], float]:
    """A flag's parser, for 0.5, 0,5, 50% or 1/2."""
    return lambda text: parse_factor(str(text), flag)


def expand_wildcards(words: list[str]) -> list[str]:
    """What a Unix shell does with * and ?, and those of Windows leave to the program.

    Brackets stand for themselves, and the name of a result is left alone.
    """
    expanded: list[str] = []
    for before, word in zip(["", *words], words, strict=False):
        wild = {"*", "?"} & set(word) and before not in ("-o", "--output")
        found = glob.glob(word.replace("[", "[[]")) if wild else []  # noqa: PTH207
        expanded += sorted(found) or [word]
    return expanded

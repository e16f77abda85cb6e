"""What a release's manual shows, as plain data: its names, arguments, flags and examples.

At a release, `python -m tests.release.interface tests/release/COMMIT` records them.
"""

import inspect
import json
import re
import sys
from contextlib import suppress
from functools import reduce
from pathlib import Path

import typer.main
from flax.linen import Module

import texjax
from texjax.cli.commands import app

ROOT = Path(texjax.__file__).parents[1]
PAGES = [ROOT / "README.md", ROOT / "pretrained" / "README.md", *sorted(ROOT.glob("docs/**/*.md"))]

# Users get models and methods from these, and never call the classes.
MADE = {"Model": lambda: texjax.make_model("cooc"), "Method": lambda: texjax.make_method("guided")}
FIELDS = {
    "Model": "name preset steps batch colours",
    "Method": "name preset steps layers scales loss_weights extra_terms optimiser occurrence",
}
# The reference page lists these too, but they are what texjax's own models and networks fill in.
INTERNAL = re.compile(
    r"Model\.(canvas|check_exemplar|draw|examples|networks|noise|optimiser|parts|settings)"
    r"|networks\.VGG19\.(convolve|walk|weights)"
)


def shown_names():
    """Yield the names on the reference page, and the fields that users read, less `texjax.`."""
    owner = ""
    for level, name in re.findall(r"^(#+) `(.*)`", (ROOT / "docs/api.md").read_text("utf-8"), re.M):
        owner = name if level == "##" else owner
        name = name if level == "##" else f"{owner}.{name.partition('.')[2]}"
        if not INTERNAL.fullmatch(name):
            yield name
    yield from (f"{kind}.{field}" for kind, fields in FIELDS.items() for field in fields.split())


def describe(names):
    """Return the parameters of each of these names that exists, and of every command."""
    found = dict(commands("texjax", typer.main.get_command(app)))
    for name in names:
        first, *rest = name.split(".")
        with suppress(AttributeError):
            owner = MADE[first]() if first in MADE and rest else getattr(texjax, first)
            thing = reduce(getattr, rest, owner)
            found[f"texjax.{name}"] = None if name in MADE else parameters(thing)
    return found


def examples(pages):
    """Return each page's Python blocks and lines of shell, as (page's name, language, text)."""
    found = []
    for page in pages:
        for language, block in re.findall(
            r"```(python|sh)\n(.*?)```", page.read_text("utf-8"), re.S
        ):
            lines = block.replace("\\\n", "").splitlines()
            shell = [" ".join(line.partition("#")[0].split()) for line in lines]
            found += [
                (page.stem, language, text) for text in (shell if language == "sh" else [block])
            ]
    return found


def parameters(thing):
    """Return the name, kind and default of each parameter in order, or None if it takes none."""
    if not callable(thing) or (inspect.isclass(thing) and issubclass(thing, Exception)):
        return None
    rows = [
        [each.name, each.kind.name.lower(), default(each.default, each.empty)]
        for each in inspect.signature(thing).parameters.values()
    ]
    # Flax adds `parent` and `name` after a module's own fields, and they are given by name.
    return rows[:-2] if inspect.isclass(thing) and issubclass(thing, Module) else rows


def default(value, empty):
    return "required" if value is empty else re.sub(r" at 0x\w+", "", repr(value))


def commands(name, command):
    """Yield each subcommand's parameters. A flag counts as a keyword with so many values."""
    rows = []
    for each in command.params:
        value = "required" if each.required else repr(each.default)
        if each.param_type_name == "argument":
            rows.append([f"argument {len(rows)}", f"positional {each.nargs}", value])
        else:
            count = 0 if each.is_flag else "many" if each.multiple else each.nargs
            rows += [[flag, f"keyword {count}", value] for flag in each.opts]
    yield name, sorted(rows, key=lambda row: row[1].startswith("keyword"))
    for word, inner in getattr(command, "commands", {}).items():
        yield from commands(f"{name} {word}", inner)


def breaks(released, now):
    """Yield what a program that was written against `released` can no longer rely on."""
    for name, before in released.items():
        if name not in now:
            yield f"{name} is gone"
            continue
        after = now[name] or []
        places = {row[0]: place for place, row in enumerate(after)}
        for place, (parameter, kind, value) in enumerate(before or []):
            if parameter not in places:
                yield f"{name} has lost {parameter}"
                continue
            _, its_kind, its_value = after[places[parameter]]
            if its_kind != kind or (kind.startswith("positional") and places[parameter] != place):
                yield f"{name} takes {parameter} in another way"
            if value not in ("required", its_value):
                yield f"{name} has another default for {parameter}"
        known = {row[0] for row in before or []}
        for parameter, kind, value in after:
            if parameter not in known and value == "required" and not kind.startswith("var"):
                yield f"{name} now needs {parameter}"


def record(folder):
    described = sorted(describe(shown_names()).items())
    rows = (f"{json.dumps(name)}: {json.dumps(row)}" for name, row in described)
    Path(folder, "interface.json").write_text("{\n" + ",\n".join(rows) + "\n}\n")
    blocks = (
        f"From {page}.md:\n```{language}\n{text.strip()}\n```\n"
        for page, language, text in examples(PAGES)
        if language == "python" or text.startswith("texjax ")
    )
    Path(folder, "examples.txt").write_text("\n".join(blocks), "utf-8")


if __name__ == "__main__":
    record(sys.argv[1])

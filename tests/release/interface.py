"""All that a program can be written against, as plain data.

At a release, `python -m tests.release.interface tests/release/COMMIT` records it.
"""

import dataclasses
import inspect
import json
import re
import sys
from pathlib import Path

import typer.main

import texjax
import texjax.io.images
from texjax.cli import app

# Of a model's members, those that the manual names. The rest are for its own kinds to fill in.
MODEL = "init", "step", "gradients", "sample", "name", "preset", "steps", "batch", "needs_backbone"
OF_ANY_TUPLE = "count", "index"


def describe():
    """Each name's parameters in order, with their kinds and defaults. None if it takes none."""
    from texjax.training.model import State, Weights

    names = {f"texjax.{name}": getattr(texjax, name) for name in texjax.__all__}
    names |= {
        f"texjax.io.images.{n}": getattr(texjax.io.images, n) for n in texjax.io.images.__all__
    }
    examples = "NAMES", "GENERATORS", "path", "generator_path"
    names |= {f"texjax.examples.{name}": getattr(texjax.examples, name) for name in examples}
    names |= {"a model's State": State, "a model's Weights": Weights}
    for name, kind in list(names.items()):
        if kind is texjax.Model:
            del names[name]
            names |= {f"{name}.{n}": getattr(texjax.make_model("cooc"), n) for n in MODEL}
        elif inspect.isclass(kind) and not issubclass(kind, Exception):
            names |= {f"{name}.{n}": inspect.getattr_static(kind, n) for n in members(kind)}
    found = {name: parameters(thing) for name, thing in names.items()}
    return found | dict(commands("texjax", typer.main.get_command(app)))


def members(kind):
    fields = {field.name for field in dataclasses.fields(kind)} if hasattr(kind, "replace") else ()
    public = (name for name in dir(kind) if not name.startswith("_") or name == "__call__")
    return [name for name in public if name not in (*OF_ANY_TUPLE, *fields)]


def parameters(thing):
    if not callable(thing) or (inspect.isclass(thing) and issubclass(thing, Exception)):
        return None
    return [
        [each.name, each.kind.name.lower(), default(each.default, each.empty)]
        for each in inspect.signature(thing).parameters.values()
    ]


def default(value, empty):
    return "required" if value is empty else re.sub(r" at 0x\w+", "", repr(value))


def commands(name, command):
    """A flag is a keyword with so many values."""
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
    """What a program that was written against `released` can no longer rely on."""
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


if __name__ == "__main__":
    rows = (f"{json.dumps(name)}: {json.dumps(row)}" for name, row in sorted(describe().items()))
    Path(sys.argv[1], "interface.json").write_text("{\n" + ",\n".join(rows) + "\n}\n")

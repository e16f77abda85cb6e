"""python experiments/api.py docs/api.md: write the reference page from the source.

The names are those of the stubs, and signatures are given as they are written.
"""

import ast
import inspect
import re
import sys
import textwrap
from collections.abc import Iterator
from functools import reduce
from pathlib import Path

import texjax

HEADING = """\
# API

Every public name, with its signature and docstring. [Python](python.md) has examples.
`python experiments/api.py docs/api.md` makes this page from the source.
"""


def page() -> str:
    sections = (part for name in public_names(texjax) for part in describe(name))
    return "\n".join([HEADING, *sections])


def public_names(module: object, prefix: str = "") -> Iterator[str]:
    for name in sorted(module.__all__, key=str.lower):
        yield prefix + name
        if inspect.ismodule(inner := getattr(module, name)):
            yield from public_names(inner, f"{name}.")


def describe(name: str) -> Iterator[str]:
    thing = reduce(getattr, name.split("."), texjax)
    yield f"## `{name}`\n"
    if inspect.ismodule(thing):
        yield markdown(thing.__doc__)
    elif not callable(thing):
        yield f"`{thing!r}`\n"
    elif not inspect.isclass(thing):
        yield from function(definition(thing))
    else:
        yield from class_(thing)


def class_(kind: type) -> Iterator[str]:
    """With its fields, and the documented methods that it has or inherits from us."""
    ours = [definition(each) for each in kind.__mro__ if each.__module__.startswith("texjax")]
    members = [member for node in ours for member in node.body]
    fields = [
        "    " + re.sub(r" = (struct.)?field\(.*", _default, ast.unparse(member))
        for member in members
        if isinstance(member, ast.AnnAssign) and not member.target.id.startswith("_")
    ]
    bases = ", ".join(map(ast.unparse, ours[0].bases))
    yield block("\n".join([f"class {kind.__name__}({bases})", *fields]))
    yield markdown(ast.get_docstring(ours[0]))
    notes = [
        f"- `{field.target.id}`: {note.value.value}"
        for field, note in zip(members, members[1:], strict=False)  # noqa: RUF007
        if isinstance(field, ast.AnnAssign) and isinstance(note, ast.Expr)
    ]
    yield from ["\n".join(notes) + "\n"] * bool(notes)
    methods = {m.name: m for m in reversed(members) if isinstance(m, ast.FunctionDef)}
    for name, method in sorted(methods.items()):
        if ast.get_docstring(method) and (name == "__call__" or not name.startswith("_")):
            yield f"### `{kind.__name__}.{name}`\n"
            yield from function(method)


def _default(field: re.Match) -> str:
    found = re.search(r"default=([^,)]+\)?)", field[0][:-1])
    return f" = {found[1]}" if found else ""


def function(node: ast.FunctionDef) -> Iterator[str]:
    arguments = re.sub(r"^self(, )?", "", ast.unparse(node.args)).replace("=", " = ")
    call = "" if "property" in map(ast.unparse, node.decorator_list) else f"({arguments})"
    signature = f"{node.name}{call} -> {ast.unparse(node.returns)}"
    # Lines break only before an argument.
    glued = re.sub(r" (?!\*|\w+: )", "\0", signature)
    lines = textwrap.wrap(glued, 96, subsequent_indent="    ", break_long_words=False)
    yield block("\n".join(lines).replace("\0", " "))
    yield markdown(ast.get_docstring(node))


def definition(thing: object) -> ast.FunctionDef | ast.ClassDef:
    return ast.parse(textwrap.dedent(inspect.getsource(thing))).body[0]


def markdown(docstring: str | None) -> str:
    """Sections of arguments become lists, and examples become blocks."""
    paragraphs = []
    for paragraph in (docstring or "").strip().split("\n\n"):
        title, _, rest = paragraph.partition("\n")
        if title.startswith(">>>"):
            paragraph = block(paragraph)
        elif re.fullmatch(r"\w+:", title):
            items = re.sub(r"^(\w+):", r"- `\1`:", textwrap.dedent(rest), flags=re.MULTILINE)
            paragraph = f"{title}\n\n" + items.replace("\n    ", "\n  ")
        paragraphs.append(paragraph.rstrip())
    return "\n\n".join(paragraphs) + "\n"


def block(text: str) -> str:
    return f"```text\n{text}\n```\n"


if __name__ == "__main__":
    Path(sys.argv[1]).write_text(page(), "utf-8")

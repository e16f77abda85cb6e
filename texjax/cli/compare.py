"""`texjax compare`: measuring results against their exemplar."""

import json
from typing import Annotated

from typer import Argument, Option

import texjax
from texjax.cli import files, terminal
from texjax.inputs.pictures import in_channels_of
from texjax.io.image_reading import in_one_space


def compare(
    exemplar: Annotated[str, Argument(metavar="EXEMPLAR", help="A picture, or an example's name.")],
    results: Annotated[list[str], Argument(metavar="RESULT", help="Pictures of any sizes.")],
    as_json: Annotated[bool, Option("--json", help="Print JSON in place of a table.")] = False,
) -> None:
    """Measure how unlike an exemplar some results are, and how much of it they copy."""
    inputs = files.Inputs()
    original = inputs.picture(exemplar)
    for name in exemplar, *results:
        in_channels_of(inputs.picture(name).pixels, original.pixels, name, 8)

    rows = []
    with terminal.working("compare") as report:
        from texjax.runtime.progress import share

        for number, name in enumerate(results):
            first, second = in_one_space([original, inputs.picture(name)])
            part = share(report, [1] * len(results), number)
            rows.append(texjax.compare(first.pixels, second.pixels, progress=part)._asdict())
    if as_json:
        named = [{"result": name} | row for name, row in zip(results, rows, strict=True)]
        print(json.dumps(named, indent=1))
        return
    table = [["result", *rows[0]]]
    table += [
        [n, *(f"{x:.3g}" for x in row.values())] for n, row in zip(results, rows, strict=True)
    ]
    widths = [max(map(len, column)) for column in zip(*table, strict=True)]
    for line in table:
        print("  ".join(map(str.ljust, line, widths)).rstrip())

"""Score methods on a folder of exemplars, over several seeds, beside anyone else's results.

It writes scores.csv with a row for each result, table.csv and table.tex with means and deviations,
and sheet.jpg. A run that was stopped goes on from the results and the scores that it has.
"""

import argparse
import csv
import glob
import hashlib
import json
import re
import sys
from collections.abc import Iterable, Mapping, Sequence
from itertools import product
from pathlib import Path

import jax
import numpy as np
from rich.console import Console
from rich.progress import track

import texjax
from experiments.papers.common import read_rgb, read_textures, sheet
from texjax.inputs.methods import as_method
from texjax.io.files import whole_file

SCORES = "sifid", "tqc", "sharpness", "largest_copy", "diversity"
_METHODS = "patch", "patch:fast", "gram", "deepcorr", "guided"
_ESCAPES = {"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}"}

Row = dict[str, str | float]


def result_of(method: str, seed: int, exemplar: np.ndarray, side: int, path: Path) -> Path:
    """Make one of our results, unless it is there."""
    if not path.exists():
        name, _, preset = method.partition(":")
        key, shape = jax.random.key(seed), (side, side)
        path.parent.mkdir(parents=True, exist_ok=True)
        made = texjax.synthesize(key, exemplar, shape, method=name, preset=preset or None)
        texjax.write_image(path, made)
    return path


def others_results(folder: Path, name: str, names: Iterable[str]) -> list[Path]:
    """Find the files called NAME or NAME-anything, and those in a folder NAME, but no other's."""

    def owner(stem: str) -> str:
        owners = (each for each in names if re.match(rf"{re.escape(each)}($|[-_. ])", stem))
        return max(owners, key=len, default="")

    files = [x for x in folder.glob(f"{glob.escape(name)}*") if owner(x.stem) == name]
    return sorted(x for x in (*files, *(folder / name).glob("[!.]*")) if x.is_file())


def scored(
    exemplar: np.ndarray, path: Path, inception: texjax.Backbone, kept: Path
) -> dict[str, float]:
    """Score a result, or read the scores that were kept for these very pixels."""
    result = read_rgb(path)
    file = kept / f"{_digest(exemplar, result)}.json"
    if not file.exists():
        found = texjax.compare(exemplar, result)
        scores = {"sifid": texjax.sifid(exemplar, result, inception), "tqc": found.tqc}
        scores |= {"sharpness": found.sharpness}
        scores |= {"largest_copy": texjax.copy_map(exemplar, result).max()}
        _write(file, json.dumps({name: float(value) for name, value in scores.items()}))
    return json.loads(file.read_text("utf-8"))


def summary(rows: Sequence[Row]) -> dict[str, dict[str, tuple[float, float]]]:
    """Give each method's mean and deviation of each score, over all its results that have one."""

    def moments(method: str, score: str) -> tuple[float, float]:
        values = [float(row[score]) for row in rows if row["method"] == method and score in row]
        return (float(np.mean(values)), float(np.std(values))) if values else (np.nan, np.nan)

    methods = dict.fromkeys(str(row["method"]) for row in rows)
    return {method: {score: moments(method, score) for score in SCORES} for method in methods}


def latex(table: Mapping[str, Mapping[str, tuple[float, float]]]) -> str:
    def text(words: str) -> str:
        return re.sub(r"[\\~^&%$#_{}]", lambda m: _ESCAPES.get(m[0], "\\" + m[0]), words)

    def cell(mean: float, deviation: float) -> str:
        return "--" if np.isnan(mean) else rf"${mean:.3f} \pm {deviation:.3f}$"

    head = " & ".join(["method", *(score.replace("_", " ") for score in SCORES)])
    body = [" & ".join([text(n), *(cell(*x) for x in row.values())]) for n, row in table.items()]
    lines = rf"\begin{{tabular}}{{l{'r' * len(SCORES)}}}", head + r" \\ \hline"
    return "\n".join([*lines, *(line + r" \\" for line in body), r"\end{tabular}", ""])


def run(options: argparse.Namespace) -> None:
    """Check all that was asked for, and then make, score and write."""
    exemplars, output = read_textures(options.folder), options.output
    for name, _, preset in (method.partition(":") for method in options.methods):
        as_method(name, preset or None, None)
    for folder in options.beside:
        if not any(others_results(folder, name, exemplars) for name in exemplars):
            raise texjax.InputError(f"{folder} has no result that is named as an exemplar is.")
    (kept := output / "scores").mkdir(parents=True, exist_ok=True)
    inception, rows, firsts = texjax.load_backbone("inception"), list[Row](), {}
    jobs = list(product([*options.methods, *options.beside], exemplars.items()))
    for method, (name, exemplar) in track(jobs, "Scoring", console=Console(stderr=True)):
        if isinstance(method, Path):
            paths = others_results(method, name, exemplars)
        else:
            stem = f"{Path(name).name}-{_digest(exemplar)[:6]}-{options.size}"
            folder = output / "results" / method.replace(":", "-")
            paths = [
                result_of(method, seed, exemplar, options.size, folder / f"{stem}-{seed}.png")
                for seed in range(options.seeds)
            ]
        if not paths:
            print(f"{method} has no result for {name}.", file=sys.stderr)
            continue
        label = f"{method.resolve().name}/" if isinstance(method, Path) else method
        pictures, shared = [read_rgb(path) for path in paths], Row(method=label, exemplar=name)
        if len(paths) > 1 and len({picture.shape for picture in pictures}) == 1:
            shared["diversity"] = float(texjax.diversity(exemplar, pictures))
        rows += [shared | {"file": x.name} | scored(exemplar, x, inception, kept) for x in paths]
        firsts.setdefault(name, {name: exemplar})[label] = pictures[0]

    table = summary(rows)
    _write_csv(output / "scores.csv", ["method", "exemplar", "file", *SCORES], rows)
    heads = ["method", *(f"{score}{part}" for score in SCORES for part in ("", "_deviation"))]
    cells = ([name, *np.ravel(list(row.values()))] for name, row in table.items())
    _write_csv(output / "table.csv", heads, [dict(zip(heads, x, strict=True)) for x in cells])
    _write(output / "table.tex", latex(table))
    sheet(list(firsts.values())).save(output / "sheet.jpg", quality=90)
    print(latex(table))


def _digest(*pictures: np.ndarray) -> str:
    parts = (repr(each.shape).encode() + each.tobytes() for each in pictures)
    return hashlib.sha256(b"".join(parts)).hexdigest()


def _write(path: Path, text: str) -> None:
    with whole_file(path) as scratch:
        scratch.write_text(text, "utf-8")


def _write_csv(path: Path, heads: Sequence[str], rows: Sequence[Row]) -> None:
    with whole_file(path) as scratch, scratch.open("w", encoding="utf-8", newline="") as file:
        writer = csv.DictWriter(file, heads)
        writer.writeheader()
        writer.writerows(rows)


def main(arguments: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser("python -m experiments.table", description=__doc__)
    add = parser.add_argument
    add("folder", nargs="+", help="a folder of exemplars; or pictures, or examples' names")
    add("-o", "--output", type=Path, default=Path("table"), help="default: table")
    add("--methods", nargs="*", default=_METHODS, metavar="NAME[:PRESET]", help="default: all")
    add("--seeds", type=int, default=3, help="default: 3")
    add("--size", type=int, default=256, help="the side of a result; default: 256")
    add(
        "--beside",
        nargs="+",
        type=Path,
        default=[],
        metavar="FOLDER",
        help="others' results, which for wall.png are wall.*, wall-*, wall_* or wall/*",
    )
    options = parser.parse_args(arguments)
    if options.seeds < 1 or not (options.methods or options.beside):
        parser.error("there is nothing to score. Give a method and a seed, or --beside.")
    try:
        run(options)
    except (texjax.InputError, OSError) as error:
        parser.error(str(error))


if __name__ == "__main__":
    main()

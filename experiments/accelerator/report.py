"""Keeping each case's outcome, and writing a part's table and its sheet of pictures from them."""

import json
import re
from pathlib import Path

import numpy as np
from PIL import Image, ImageDraw

from experiments.accelerator.cases import UNFINISHED, Outcome
from texjax.io.files import whole_file

_ACROSS = 3  # pictures in a row of the sheet
_CAPTION, _NARROWEST = 18, 160  # pixels


class Report:
    """One part's outcomes, which are kept in the folder `work` so that a later run can go on."""

    def __init__(self, work: Path, part: str) -> None:
        self.work, self.part = work, part

    def path(self, name: str, suffix: str) -> Path:
        return self.work / f"{self.part}-{re.sub(r'[^a-zA-Z0-9]+', '-', name)}{suffix}"

    def keep(self, name: str, outcome: Outcome) -> None:
        if outcome.picture is not None:
            levels = np.uint8(np.round(255 * np.nan_to_num(outcome.picture).clip(0, 1)))
            with whole_file(self.path(name, ".png")) as scratch:
                Image.fromarray(levels).save(scratch, "PNG")
        with whole_file(self.path(name, ".json")) as scratch:
            scratch.write_text(json.dumps(outcome[:2]), "utf-8")

    def outcome(self, name: str) -> Outcome:
        """Return what was kept of a case, without its picture."""
        if not (path := self.path(name, ".json")).exists():
            return Outcome(UNFINISHED, {})
        return Outcome(*json.loads(path.read_text("utf-8")))

    def row(self, name: str) -> str:
        verdict, figures, _ = self.outcome(name)
        cells = (f"{label}: {_text(value)}" for label, value in figures.items())
        return f"| {name} | {verdict} | {'; '.join(cells)} |"

    def write(self, folder: Path, heading: str, names: list[str]) -> None:
        """Write PART.md, and PART.png if any case has made a picture."""
        lines = heading, "", "| Case | Verdict | Figures |", "| --- | --- | --- |"
        text = "\n".join([*lines, *map(self.row, names), ""])
        (folder / f"{self.part}.md").write_text(text, "utf-8")
        paths = {name: self.path(name, ".png") for name in names}
        if pictures := {n: Image.open(p).convert("RGB") for n, p in paths.items() if p.exists()}:
            _sheet(pictures).save(folder / f"{self.part}.png")


def _text(value: float | str) -> str:
    if isinstance(value, str):
        return value.replace("|", "/")
    return f"{value:,.0f}" if abs(value) >= 1000 else f"{value:.3g}"


def _sheet(pictures: dict[str, Image.Image]) -> Image.Image:
    """Lay the pictures out at their own sizes, each under its name."""
    width, height = np.max([(_NARROWEST, 0), *(x.size for x in pictures.values())], 0) + _CAPTION
    sheet = Image.new("RGB", (_ACROSS * width, -(-len(pictures) // _ACROSS) * height), "white")
    for number, (name, picture) in enumerate(pictures.items()):
        left, top = number % _ACROSS * width, number // _ACROSS * height
        ImageDraw.Draw(sheet).text((left + 2, top + 3), name, "black")
        sheet.paste(picture, (left, top + _CAPTION))
    return sheet

"""The library's messages, in the page's terms. They are written for the command, and name flags."""

import re
from collections.abc import Sequence
from html import escape

from texjax.ui.brush import COLOURS
from texjax.ui.files import ServedFiles


def _missing_label(match: re.Match[str]) -> str:
    if match[1] == "transparent":
        return (
            "part of the canvas is bare, and none of the photo is. "
            "Brush the rest of the canvas, or leave some of the photo bare."
        )
    colour = COLOURS.get(match[1], "a colour")
    return f"the canvas has {colour}, and the photo has none. Brush some of the photo with it."


_MISSING_LABEL = r"the canvas has the label (\S+), which .*"
_REWORDINGS = {
    r"with --alpha data": "with “Alpha is data”, on the Make tab",
    r"--alpha data carries it": "“Alpha is data”, on the Make tab, carries it",
    r" --map-kind .*=\w+ overrules that\.": "",
    r" If that is the wrong way round, give --invert-mask\.": "",
    r"a larger --size, or --scale": "a larger size, or a scale of",
    r"--size (.*) is not a size": r"“\1” is not a size",
    r"another of the --maps": "another map",
    r"Give (a \S+ file with --weights)": r"Start texjax ui again, and give it \1",
    r"Give a run that texjax train made": "Drop one that you have saved, or a photo to train on",
    r"Make fewer results or smaller ones, .*": "Choose a smaller size.",
    r"Choose patch or guided, with the fast preset": "Choose patch or guided",
    r"(?<!\S)--(seed|size|scale|corners|maps)\b": r"the \1",
}


def reworded(message: str) -> str:
    """
    >>> reworded("--seed -1 is out of range.")
    'the seed -1 is out of range.'
    """
    for pattern, replacement in _REWORDINGS.items():
        message = re.sub(pattern, replacement, message)
    return re.sub(_MISSING_LABEL, _missing_label, message)


def lines(files: ServedFiles, messages: Sequence[str]) -> str:
    """Messages as text, whatever the names in them."""
    return "".join(
        f'<p class="{"error" if text.startswith("error:") else "said"}">{escape(text)}</p>'
        for text in (reworded(files.without_folders(message)) for message in messages)
    )


def error_lines(files: ServedFiles, *errors: Exception) -> str:
    return lines(files, [f"error: {error}" for error in errors])

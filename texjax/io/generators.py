"""A trained generator as one safetensors file: its arrays, and its settings as JSON."""

import json
from pathlib import Path

from texjax.arrays import Tree
from texjax.errors import InputError
from texjax.io.files import PathLike, whole_file
from texjax.io.tensors import blaming, open_safetensors
from texjax.io.trees import check_version, checksum, flatten, unflatten

FORMAT = "texjax-generator"
VERSION = 2

_EDGE_PADDED = "expand", "paper"


def write_generator(path: PathLike, settings: Tree, tree: Tree) -> None:
    """Whole or not at all, with a checksum."""
    from safetensors.numpy import save

    tensors = flatten(tree)
    metadata = {"format": FORMAT, "version": str(VERSION), "settings": json.dumps(settings)}
    with whole_file(path) as scratch:
        scratch.write_bytes(save(tensors, metadata | {"crc32": checksum(tensors, settings)}))


def read_generator(path: Path) -> tuple[Tree, Tree]:
    """The settings and the arrays. No other kind of file is opened, so nothing is unpickled."""
    with open_safetensors(path, "is not a generator, or is cut short or damaged") as file:
        if file.metadata.get("format") != FORMAT:
            raise InputError(f"{path} is not a generator. Give a run that texjax train made.")
        check_version(path, file.metadata.get("version"), VERSION)
        with blaming(path):
            tensors = {name: file.fetch(name) for name in file.shapes}
            settings = json.loads(file.metadata["settings"])
    if checksum(tensors, settings) != file.metadata.get("crc32"):
        raise InputError(f"{path} is damaged: its checksum does not match.")
    if file.metadata.get("version") == "1":
        settings["model"] = model_from_format_1(settings["model"])
    return settings, unflatten(tensors)


def model_from_format_1(model: Tree) -> Tree:
    """Its settings in this format. In that one, `expand`'s paper preset had another network."""
    return (
        model | {"padding": "edge"} if (model["name"], model["preset"]) == _EDGE_PADDED else model
    )

"""What the stored formats share: a version, and a checksum over named arrays."""

import json
import zlib

import numpy as np

from texjax.arrays import Tree
from texjax.errors import InputError


class NewerFormatError(InputError):
    """The file is not damaged, and must not be replaced: a later texjax wrote it."""


def check_version(name: object, version: object, newest: int) -> None:
    """Refuse a version above `newest`."""
    if str(version).isdecimal() and int(str(version)) > newest:
        raise NewerFormatError(
            f"{name} has format version {version}, and this texjax reads up to {newest}. "
            "Upgrade texjax."
        )


def flatten(tree: dict[str, Tree], prefix: str = "") -> dict[str, np.ndarray]:
    """Turn nested dictionaries into one, with dotted names.

    >>> flatten({"a": {"b": 1.5}})
    {'a.b': array(1.5)}
    """
    flat: dict[str, np.ndarray] = {}
    for name, part in tree.items():
        if isinstance(part, dict):
            flat |= flatten(part, f"{prefix}{name}.")
        else:
            flat[prefix + name] = np.asarray(part, order="C")
    return flat


def unflatten(flat: dict[str, Tree]) -> dict[str, Tree]:
    """Undo `flatten`."""
    tree: dict[str, Tree] = {}
    for name, array in flat.items():
        *path, last = name.split(".")
        branch = tree
        for part in path:
            branch = branch.setdefault(part, {})
        branch[last] = array
    return tree


def checksum(tensors: dict[str, np.ndarray], settings: Tree = None) -> str:
    """Take the CRC-32 of the values in order of name, and of any settings with the layout."""
    crc = 0
    if settings is not None:
        layout = {name: (array.dtype.name, array.shape) for name, array in tensors.items()}
        crc = zlib.crc32(json.dumps([settings, layout], sort_keys=True).encode())
    for name in sorted(tensors):
        crc = zlib.crc32(tensors[name].tobytes(), crc)
    return f"{crc:08x}"

"""Opening a safetensors, HDF5 or PyTorch file, told apart by content, as named arrays."""

import warnings
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from pathlib import Path
from typing import NamedTuple

import numpy as np

from texjax.errors import InputError
from texjax.io.files import open_input

TensorShape = tuple[int, ...]
_DAMAGED = "is cut short or damaged"


class TensorFile(NamedTuple):
    """An open file. `fetch` reads one tensor, so the rest of a large file costs nothing."""

    path: Path
    shapes: dict[str, TensorShape]
    fetch: Callable[[str], np.ndarray]
    metadata: dict[str, str]

    def read(self, name: str, shape: TensorShape) -> np.ndarray:
        """Read the tensor called `name`, which must be there, have this shape, and be finite."""
        if name not in self.shapes:
            raise WrongTensorsError(f"it has no tensor {name}")
        if self.shapes[name] != shape:
            raise WrongTensorsError(f"its {name} has shape {self.shapes[name]}, not {shape}")
        with blaming(self.path):
            tensor = np.asarray(self.fetch(name))
        if tensor.dtype.kind in "biu":
            raise WrongTensorsError(f"its {name} holds {tensor.dtype}, not floats")
        with blaming(self.path):
            tensor = tensor.astype(np.float32, copy=False)
        if not np.isfinite(tensor).all():
            raise InputError(f"{self.path} is damaged: {name} holds NaN or infinity.")
        return tensor


class WrongTensorsError(InputError):
    """The file can be read, but holds some other network. The message says what differs."""


def open_tensors(path: Path) -> AbstractContextManager[TensorFile]:
    """Open `path` by what its first bytes say that it is."""
    with open_input(path, "a file of weights") as file:
        head = file.read(64)
    if head.startswith(b"\x89HDF"):
        return _open_hdf5(path)
    if head[8:9] == b"{" and head[4:8] == bytes(4):
        return open_safetensors(path)
    if head.startswith((b"PK\x03\x04", b"\x80")):
        return _open_pytorch(path, zipped=head.startswith(b"PK"))
    if not head:
        raise InputError(f"{path} is empty.")
    if head.startswith(b"version https://git-lfs"):
        raise InputError(f"{path} is a Git LFS pointer: `git lfs pull` fetches the weights.")
    if head.lstrip().startswith(b"<"):
        raise InputError(f"{path} is a web page, not weights.")
    raise InputError(f"{path} is not a .safetensors, .h5 or .pth file of weights.")


@contextmanager
def blaming(path: Path, fault: str = _DAMAGED) -> Iterator[None]:
    """Turn any of the ways in which a parser fails on a bad file into one message."""
    try:
        with warnings.catch_warnings(action="ignore"):
            yield
    except Exception as error:
        raise InputError(f"{path} {fault}.") from error


@contextmanager
def open_safetensors(path: Path, fault: str = _DAMAGED) -> Iterator[TensorFile]:
    from safetensors import safe_open

    with blaming(path, fault):
        file = safe_open(path, "numpy")
    with file:
        names = file.keys()
        shapes = {name: tuple(file.get_slice(name).get_shape()) for name in names}
        yield TensorFile(path, shapes, file.get_tensor, file.metadata() or {})


@contextmanager
def _open_hdf5(path: Path) -> Iterator[TensorFile]:
    import h5py

    with blaming(path):
        file = h5py.File(path, "r", locking=False)
    with file:
        names: list[str] = []
        with blaming(path):
            file.visit(names.append)
            shapes = {n: file[n].shape or () for n in names if isinstance(file[n], h5py.Dataset)}
        yield TensorFile(path, shapes, lambda name: file[name][()], {})


@contextmanager
def _open_pytorch(path: Path, *, zipped: bool) -> Iterator[TensorFile]:
    try:
        import torch
    except ImportError as error:
        raise InputError(f"reading {path} needs PyTorch: `pip install torch`.") from error

    # Mapping spares reading the whole file. It needs the zipped format and a path, and PyTorch
    # would believe a path that ends in .safetensors.
    mapped = zipped and path.suffix != ".safetensors"
    with blaming(path, "is cut short, or is not a plain PyTorch state_dict"), path.open("rb") as f:
        # A .pth is a pickle, which can run code unless it is held to weights only.
        state = torch.load(path if mapped else f, "cpu", weights_only=True, mmap=mapped)
        tensors = {
            name.removeprefix("module."): tensor.detach()
            for name, tensor in state.get("state_dict", state).items()
            if isinstance(tensor, torch.Tensor)
        }

    def fetch(name: str) -> np.ndarray:
        tensor = tensors[name]
        return (tensor.float() if tensor.is_floating_point() else tensor).numpy().copy()

    yield TensorFile(path, {name: tuple(t.shape) for name, t in tensors.items()}, fetch, {})

"""The authors' PyTorch tensors, as the variables of our modules.

A table for each network names the authors' layer for each of ours. Kernels go from (out, in,
height, width) to (height, width, in, out). A transposed convolution's is (in, out, height, width),
and is flipped too, as Flax correlates with it where PyTorch convolves.
"""

from collections.abc import Callable, Collection, Mapping
from functools import partial
from itertools import chain
from typing import NamedTuple

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
from flax import traverse_util
from jax.typing import ArrayLike
from jaxtyping import Array

from texjax.errors import InputError
from texjax.networks.cooc import CoocDiscriminator, CoocGenerator
from texjax.networks.expand import BLOCKS, ExpansionDiscriminator, ExpansionGenerator

EXPANSION_FIRST = "model.1.weight"  # the generator's first kernel

_TENSORS = {
    "kernel": "weight",
    "scale": "weight",
    "bias": "bias",
    "mean": "running_mean",
    "var": "running_var",
}


class _Layout(NamedTuple):
    """Where the authors keep a network's tensors."""

    first: str  # the first kernel, which tells the input's channels
    layers: Callable[[Collection[str]], dict[str, list[str]]]  # by kind of ours, in our order


def from_torch(
    module: nn.Module, state_dict: Mapping[str, ArrayLike]
) -> dict[str, dict[str, dict[str, Array]]]:
    """Return the variables with which `module` equals the authors' network.

    Args:
        module: A `CoocGenerator`, `CoocDiscriminator`, `ExpansionGenerator` or
            `ExpansionDiscriminator`, of the width that was trained.
        state_dict: Arrays or CPU tensors, by the names that the authors' code saves. A prefix that
            all of them have, such as "module.", is passed over.

    Raises:
        InputError: for a tensor that is missing, left over, of another shape or not finite.
    """
    name = type(module).__name__
    if (layout := _LAYOUTS.get(type(module))) is None:
        known = ", ".join(kind.__name__ for kind in _LAYOUTS)
        raise InputError(f"from_torch knows the authors' names for {known}, and not for {name}.")
    if not isinstance(state_dict, Mapping):
        raise InputError(f"give a dict of arrays by name, not {type(state_dict).__name__}.")
    tensors = _without_prefix(state_dict, layout.first)
    if np.ndim(tensors.get(layout.first, 0)) != 4:
        raise InputError(f"these are not the authors' {name}: there is no kernel {layout.first}.")

    layers, variables = layout.layers(tensors), {}
    for path, wanted in traverse_util.flatten_dict(_shapes(module, tensors, layout)).items():
        kind, _, number = path[1].rpartition("_")
        theirs = f"{layers[kind][int(number)]}.{_TENSORS[path[2]]}"
        if theirs not in tensors:
            raise InputError(f"these are not the authors' {name}: there is no tensor {theirs}.")
        tensor = tensors.pop(theirs)
        array = _converted(tensor, kind, wanted.shape)
        if array.shape != wanted.shape:
            raise InputError(
                f"{theirs} has shape {tensor.shape}, which doesn't fit {name}(width="
                f"{module.width}). Give the module the width and channels that were trained."
            )
        if not np.isfinite(array).all():
            raise InputError(f"{theirs} holds NaN or infinity.")
        variables[path] = jnp.asarray(array)
    if left := sorted(each for each in tensors if not each.endswith("num_batches_tracked")):
        raise InputError(f"these are not the authors' {name}: it has no place for {left[0]}.")
    return traverse_util.unflatten_dict(variables)


def prefix_of(names: Collection[str], first: str) -> str | None:
    """Return what comes before the name `first`, or None if no name ends so."""
    ends = (name for name in names if f".{name}".endswith(f".{first}"))
    return next((name.removesuffix(first) for name in ends), None)


def _without_prefix(state_dict: Mapping[str, ArrayLike], first: str) -> dict[str, np.ndarray]:
    prefix = prefix_of(state_dict, first) or ""
    return {
        name.removeprefix(prefix): np.asarray(tensor, np.float32)
        for name, tensor in state_dict.items()
        if name.startswith(prefix)
    }


def _shapes(module: nn.Module, tensors: dict[str, np.ndarray], layout: _Layout) -> dict:
    """Find the shapes of the module's variables, for the channels that `tensors` take."""
    shapes = [(1, 64, 64, tensors[layout.first].shape[1])]
    if isinstance(module, CoocDiscriminator):
        joined = np.shape(tensors.get("after_concat.0.weight", ()))[1:2]
        shapes.append((1, 8, 8, max(sum(joined) - 4 * module.width, 1)))
    inputs = (jax.ShapeDtypeStruct(shape, jnp.float32) for shape in shapes)
    return jax.eval_shape(module.init, jax.random.key(0), *inputs)


def _converted(tensor: np.ndarray, kind: str, shape: tuple[int, ...]) -> np.ndarray:
    if tensor.ndim != 4:
        return tensor.reshape(shape) if tensor.shape == shape[-1:] else tensor
    if kind == "ConvTranspose":
        return tensor.transpose(2, 3, 0, 1)[::-1, ::-1]
    return tensor.transpose(2, 3, 1, 0)


def _numbered(sequence: str, *numbers: int) -> list[str]:
    return [f"{sequence}.{number}" for number in numbers]


def _cooc_generator(_: Collection[str]) -> dict[str, list[str]]:
    return {
        "_Enlarging": _numbered("G", 1, 5, 9, 13, 17),
        "BatchNorm": _numbered("G", 2, 6, 10, 14),
    }


def _cooc_discriminator(_: Collection[str]) -> dict[str, list[str]]:
    return {"Conv": _numbered("main", 0, 2, 4) + _numbered("after_concat", 0, 2)}


def _expansion_generator(names: Collection[str]) -> dict[str, list[str]]:
    """Without dropout, a block has one layer fewer before its second convolution."""
    second = 6 if "model.10.conv_block.7.weight" in names else 5

    def blocks(*numbers: int) -> list[str]:
        each = (_numbered(f"model.{10 + block}.conv_block", *numbers) for block in range(BLOCKS))
        return list(chain.from_iterable(each))

    model = partial(_numbered, "model")
    return {
        "Conv": model(1, 4, 7) + blocks(1, second) + model(16, 29),
        "ConvTranspose": model(19, 22, 25),
        "BatchNorm": model(2, 5, 8) + blocks(2, second + 1) + model(17, 20, 23, 26),
    }


def _expansion_discriminator(_: Collection[str]) -> dict[str, list[str]]:
    model = partial(_numbered, "model")
    return {"Conv": model(0, 2, 5, 8, 11, 14), "BatchNorm": model(3, 6, 9, 12)}


_LAYOUTS: dict[type[nn.Module], _Layout] = {
    CoocGenerator: _Layout("G.1.weight", _cooc_generator),
    CoocDiscriminator: _Layout("main.0.weight", _cooc_discriminator),
    ExpansionGenerator: _Layout(EXPANSION_FIRST, _expansion_generator),
    ExpansionDiscriminator: _Layout("model.0.weight", _expansion_discriminator),
}

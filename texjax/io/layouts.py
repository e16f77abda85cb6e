"""The layouts of a backbone's weights in a file: Keras's, Gatys's, torchvision's and our own.

The others' names, axis orders and input conventions are turned into a backbone's. Our own is a
backbone's parameters as they are, in safetensors, and docs/formats.md describes it.
"""

import re
from collections import defaultdict
from pathlib import Path

import numpy as np

from texjax.errors import InputError
from texjax.io.files import whole_file
from texjax.io.tensors import TensorFile, TensorShape, WrongTensorsError
from texjax.io.trees import check_version, checksum, flatten

Layer = dict[str, np.ndarray]
Params = dict[str, Layer]

IMAGENET_INPUT = {
    "mean": np.array([0.485, 0.456, 0.406], np.float32),
    "deviation": np.array([0.229, 0.224, 0.225], np.float32),
}
CAFFE_INPUT = {
    "mean": np.array([123.68, 116.779, 103.939], np.float32) / 255,
    "deviation": np.ones(3, np.float32) / 255,
}
TORCHVISION_NUMBERS = (0, 2, 5, 7, 10, 12, 14, 16, 19, 21, 23, 25, 28, 30, 32, 34)
BATCH_NORM_EPSILON = 1e-5

# Keras 1 and 2 name a group for its layer, block1_conv1. Keras 3 numbers them, conv2d_1.
KERAS_GROUP = re.compile(r"(?:^|/)(block\d+_conv\d+|conv2d(?:_\d+)?)/")

FORMAT = "texjax-weights"
VERSION = 1


def convert_vgg(file: TensorFile, shapes: dict[str, TensorShape]) -> Params:
    """Read VGG-19 from Keras's, Gatys's or torchvision's layout, whichever the file has."""
    if "layer1.0.conv1.weight" in file.shapes:
        raise WrongTensorsError("it holds a ResNet")
    if "features.1.running_mean" in file.shapes:
        raise WrongTensorsError("it holds a VGG with batch norm")
    if groups := _keras_groups(file):
        if len(groups) != len(shapes):
            raise WrongTensorsError(f"it has {len(groups)} convolutions, not {len(shapes)}")
        pairs = zip(shapes, groups, strict=True)
        return _from_caffe({name: _keras_layer(file, at, shapes[name]) for name, at in pairs})
    if "conv1_1.weight" in file.shapes:
        return _from_caffe({name: _torch_layer(file, name, shapes[name]) for name in shapes})
    numbered = zip(shapes, TORCHVISION_NUMBERS, strict=True)
    layers = {name: _torch_layer(file, f"features.{n}", shapes[name]) for name, n in numbered}
    return {"input": IMAGENET_INPUT, **layers}


def convert_resnet(file: TensorFile, shapes: dict[str, TensorShape]) -> Params:
    """Read a ResNet from the layout that torchvision and timm share."""
    convolutions = {name: shape for name, shape in shapes.items() if name != "logits"}
    # A deeper ResNet has every tensor of a shallower one, so only the count tells them apart.
    if (count := sum(len(shape) == 4 for shape in file.shapes.values())) != len(convolutions):
        raise WrongTensorsError(f"it has {count} convolutions, not {len(convolutions)}")
    layers = {
        n: _folded_layer(file, *_resnet_modules(n), shape) for n, shape in convolutions.items()
    }
    return {"input": IMAGENET_INPUT, **layers, "logits": _torch_layer(file, "fc", shapes["logits"])}


def convert_inception(file: TensorFile, shapes: dict[str, TensorShape]) -> Params:
    """Read the start of Inception v3 from torchvision's layout. It takes RGB in −1..1."""
    layers = {"input": {part: np.full(3, 0.5, np.float32) for part in ("mean", "deviation")}}
    for name, shape in shapes.items():
        block = f"Conv2d_{name.removeprefix('conv')}_3x3"
        layers[name] = _folded_layer(file, f"{block}.conv", f"{block}.bn", shape, epsilon=1e-3)
    return layers


def _from_caffe(layers: Params) -> Params:
    """Make Oxford's original, which takes BGR in 0..255 less a mean, take RGB in 0..1."""
    first = layers["conv1_1"] | {"kernel": layers["conv1_1"]["kernel"][:, :, ::-1]}
    return layers | {"input": CAFFE_INPUT, "conv1_1": first}


def _keras_groups(file: TensorFile) -> list[dict[int, str]]:
    """List the names of each convolution's tensors, by rank, in the order of the layers."""
    groups: dict[tuple[int, ...], dict[int, str]] = defaultdict(dict)
    for name, shape in file.shapes.items():
        if (group := KERAS_GROUP.search(name)) and not name.startswith("optimizer"):
            position = tuple(int(number) for number in re.findall(r"\d+", group[1]))
            groups[position][len(shape)] = name
    return [groups[position] for position in sorted(groups)]


def _keras_layer(file: TensorFile, names: dict[int, str], shape: TensorShape) -> Layer:
    if not names.keys() >= {1, 4}:
        raise WrongTensorsError(f"the group of {min(names.values())} lacks a kernel or a bias")
    return {"kernel": file.read(names[4], shape), "bias": file.read(names[1], shape[-1:])}


def _torch_kernel(file: TensorFile, module: str, shape: TensorShape) -> np.ndarray:
    *window, inputs, outputs = shape
    kernel = file.read(f"{module}.weight", (outputs, inputs, *window))
    return np.moveaxis(kernel, (0, 1), (-1, -2))


def _torch_layer(file: TensorFile, module: str, shape: TensorShape) -> Layer:
    kernel = _torch_kernel(file, module, shape)
    return {"kernel": kernel, "bias": file.read(f"{module}.bias", shape[-1:])}


def _folded_layer(
    file: TensorFile,
    convolution: str,
    norm: str,
    shape: TensorShape,
    epsilon: float = BATCH_NORM_EPSILON,
) -> Layer:
    """Fold γ·(k∗x − μ)/σ + β into one convolution, with kernel k·γ/σ and bias β − μ·γ/σ."""
    kernel = _torch_kernel(file, convolution, shape)
    gamma, beta, mean, variance = (
        file.read(f"{norm}.{part}", shape[-1:])
        for part in ("weight", "bias", "running_mean", "running_var")
    )
    if variance.min() < 0:
        raise WrongTensorsError(f"its {norm}.running_var is negative")
    gain = gamma / np.sqrt(variance + epsilon)
    return {"kernel": kernel * gain, "bias": beta - mean * gain}


def _resnet_modules(name: str) -> tuple[str, str]:
    """Return PyTorch's names for one of our convolutions and for its batch norm."""
    if name == "stem":
        return "conv1", "bn1"
    stage, number, part = name.split("_")
    block = f"{stage}.{int(number) - 1}"
    if part == "shortcut":
        return f"{block}.downsample.0", f"{block}.downsample.1"
    return f"{block}.{part}", f"{block}.{part.replace('conv', 'bn')}"


def is_converted(file: TensorFile) -> bool:
    return file.metadata.get("format") == FORMAT


def write_converted(path: Path, name: str, params: Params) -> None:
    """Write a backbone's parameters in our own layout, with a checksum."""
    from safetensors.numpy import save

    tensors = flatten(params)
    metadata = {"format": FORMAT, "version": str(VERSION), "architecture": name}
    with whole_file(path) as scratch:
        scratch.write_bytes(save(tensors, metadata | {"crc32": checksum(tensors)}))


def read_converted(file: TensorFile, name: str, shapes: dict[str, TensorShape]) -> Params:
    """Read our own layout, and check its version, architecture and checksum."""
    check_version(file.path, file.metadata.get("version"), VERSION)
    if (architecture := file.metadata.get("architecture")) != name:
        raise WrongTensorsError(f"it holds {architecture}")

    parts: dict[str, dict[str, TensorShape]] = {"input": {"mean": (3,), "deviation": (3,)}}
    parts |= {layer: {"kernel": shape, "bias": shape[-1:]} for layer, shape in shapes.items()}
    params = {
        layer: {part: file.read(f"{layer}.{part}", shape) for part, shape in parts[layer].items()}
        for layer in parts
    }
    if checksum(flatten(params)) != file.metadata.get("crc32"):
        raise InputError(f"{file.path} is damaged: its checksum does not match.")
    return params

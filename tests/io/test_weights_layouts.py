import os
import sys

import h5py
import jax
import numpy as np
import pytest
import torch
from safetensors.torch import load_file, save_file

from tests import torch_networks
from tests.torch_networks import assert_close, caffe_input
from texjax.errors import InputError
from texjax.io.weights import load_backbone, load_vgg19

IMAGE = np.random.default_rng(0).random((9, 11, 3), np.float32)
PLACES = [(b, n) for b, depth in enumerate((2, 2, 4, 4, 4), 1) for n in range(1, depth + 1)]
KERAS_NAMES = {
    "keras 1": ("{layer}/{layer}_W_1:0", "{layer}/{layer}_b_1:0"),
    "keras 2": ("model_weights/{layer}/{layer}/kernel:0", "model_weights/{layer}/{layer}/bias:0"),
    "keras 3": ("layers/conv2d{suffix}/vars/0", "layers/conv2d{suffix}/vars/1"),
}


@pytest.fixture(scope="module")
def state(vgg19_file):
    return load_file(vgg19_file)


@pytest.fixture
def path(tmp_path):
    """With no suffix to go by. These files are large, so none is left behind."""
    yield tmp_path / "weights"
    (tmp_path / "weights").unlink(missing_ok=True)


def convolutions(state):
    numbers = sorted({int(name.split(".")[1]) for name in state if name.startswith("features")})
    return [(state[f"features.{n}.weight"], state[f"features.{n}.bias"]) for n in numbers]


def write_keras(path, layers, naming):
    with h5py.File(path, "w") as file:
        for index, ((block, number), (kernel, bias)) in enumerate(layers):
            fields = {"layer": f"block{block}_conv{number}", "suffix": f"_{index}" if index else ""}
            kernel_name, bias_name = (name.format(**fields) for name in KERAS_NAMES[naming])
            file[kernel_name], file[bias_name] = kernel.permute(2, 3, 1, 0).numpy(), bias.numpy()
        file["fc1/fc1_W_1:0"] = np.zeros((4, 4), np.float32)
        file["optimizer_weights/Adam/block1_conv1/bias/m:0"] = np.zeros(64, np.float32)


def write_gatys(path, layers):
    state = {}
    for (block, number), (kernel, bias) in layers:
        state |= {f"conv{block}_{number}.weight": kernel, f"conv{block}_{number}.bias": bias}
    torch.save(state, path, _use_new_zipfile_serialization=False)


def assert_same_weights(ours, theirs):
    assert jax.tree.all(jax.tree.map(np.array_equal, ours, theirs))


def assert_refused(path, reason):
    with pytest.raises(InputError, match=reason) as refusal:
        load_vgg19(path)
    for part in (str(path), "--weights", "--backbone resnet18"):
        assert part in str(refusal.value)


@pytest.mark.parametrize("layout", [*KERAS_NAMES, "gatys"])
def test_oxfords_layouts_match_their_own_network_up_to_the_border(state, vgg, path, layout):
    layers = zip(PLACES, convolutions(state), strict=True)
    write_gatys(path, layers) if layout == "gatys" else write_keras(path, layers, layout)
    loaded = load_vgg19(path)

    image = torch.tensor(np.tile(IMAGE, (4, 3, 1)))
    expected = torch_networks.vgg19(state, caffe_input(image))["conv1_1"]
    assert_close(loaded(image.numpy(), ["conv1_1"]), {"conv1_1": expected}, 1e-6)
    rest = [name for name in vgg.params if name not in ("input", "conv1_1")]
    assert_same_weights([loaded.params[n] for n in rest], [vgg.params[n] for n in rest])


@pytest.mark.parametrize("wrapped", [False, True])
def test_a_pth_gives_the_same_weights_as_safetensors(state, vgg, path, wrapped):
    checkpoint = {"epoch": 3, "state_dict": {f"module.{name}": t for name, t in state.items()}}
    torch.save(checkpoint if wrapped else state, path)
    assert_same_weights(load_vgg19(path), vgg)


def test_a_pth_with_the_wrong_suffix_is_still_read(tmp_path):
    torch.save({"features.0.weight": torch.zeros(5)}, tmp_path / "vgg.safetensors")
    assert_refused(tmp_path / "vgg.safetensors", r"features.0.weight has shape \(5,\)")


def test_half_precision_is_widened_and_the_classifier_is_never_read(state, path):
    halves = {name: tensor.bfloat16() for name, tensor in state.items()}
    save_file(halves | {"head.fc.weight": torch.full((4, 4), torch.nan)}, path)
    bias = load_vgg19(path).params["conv1_2"]["bias"]
    np.testing.assert_array_equal(bias, halves["features.2.bias"].float().numpy(), strict=True)


def test_a_pth_can_not_run_code(path, tmp_path):
    class MakesAFolder:
        def __reduce__(self):
            return os.mkdir, (str(tmp_path / "ran"),)

    torch.save({"features.0.weight": MakesAFolder()}, path)
    assert_refused(path, "not a plain PyTorch state_dict")
    assert not (tmp_path / "ran").exists()


def test_a_pth_without_pytorch_gives_the_install_command(path, monkeypatch):
    torch.save({}, path)
    monkeypatch.setitem(sys.modules, "torch", None)
    assert_refused(path, "pip install torch")


@pytest.mark.parametrize(
    ("change", "reason"),
    [
        ({"features.2.bias": None}, "not VGG-19: it has no tensor features.2.bias"),
        ({"features.2.bias": torch.zeros(3)}, r"features.2.bias has shape \(3,\), not \(64,\)"),
        ({"features.2.bias": torch.full((64,), torch.inf)}, "features.2.bias holds NaN or inf"),
        ({"features.2.bias": torch.zeros(64, dtype=torch.int8)}, "int8, not floats"),
        ({"features.1.running_mean": torch.zeros(64)}, "batch norm"),
    ],
)
def test_a_wrong_tensor_is_named(state, path, change, reason):
    first = {name: t for name, t in state.items() if name.startswith(("features.0", "features.2."))}
    save_file({name: t for name, t in (first | change).items() if t is not None}, path)
    assert_refused(path, reason)


def test_vgg16_is_refused_in_every_layout(state, path):
    kept = [(p, layer) for p, layer in zip(PLACES, convolutions(state), strict=True) if p[1] < 4]
    write_keras(path, kept, "keras 3")
    assert_refused(path, "13 convolutions, not 16")
    write_gatys(path, kept)
    assert_refused(path, "no tensor conv3_4.weight")
    numbers = (0, 2, 5, 7, 10, 12, 14, 17, 19, 21, 24, 26, 28)
    vgg16 = {}
    for number, (_, (kernel, bias)) in zip(numbers, kept, strict=True):
        vgg16 |= {f"features.{number}.weight": kernel, f"features.{number}.bias": bias}
    save_file(vgg16, path)
    assert_refused(path, "no tensor features.16.weight")


def test_a_resnet_is_not_taken_for_vgg_nor_for_a_shallower_resnet(published_file, path):
    assert_refused(published_file("resnet18"), "holds a ResNet")
    deeper = {"layer1.2.conv1.weight": torch.zeros(64, 64, 3, 3)}
    save_file(load_file(published_file("resnet18")) | deeper, path)
    with pytest.raises(InputError, match=r"not ResNet-18.*21 convolutions.*--weights\.$"):
        load_backbone("resnet18", path)


@pytest.mark.parametrize("layout", ["safetensors", "pth", "old pth", "h5"])
def test_a_file_that_was_cut_short_is_refused(state, path, layout):
    layers = list(zip(PLACES, convolutions(state), strict=True))[:2]
    tensors = {"features.2.weight": state["features.2.weight"]}
    {
        "safetensors": lambda: save_file(tensors, path),
        "pth": lambda: torch.save(tensors, path),
        "old pth": lambda: write_gatys(path, layers),
        "h5": lambda: write_keras(path, layers, "keras 1"),
    }[layout]()
    os.truncate(path, path.stat().st_size // 2)
    assert_refused(path, "cut short")


@pytest.mark.parametrize(
    ("content", "reason"),
    [
        (b"", "is empty"),
        (b"\n<!DOCTYPE html><title>Sign in</title>", "web page"),
        (b"version https://git-lfs.github.com/spec/v1\noid sha256:0\n", "git lfs pull"),
        (b"\x89PNG\r\n\x1a\n", "not a .safetensors, .h5 or .pth"),
    ],
)
def test_a_file_that_is_not_weights_is_called_what_it_is(path, content, reason):
    path.write_bytes(content)
    assert_refused(path, reason)


def test_a_folder_and_a_missing_file_are_refused(tmp_path):
    assert_refused(tmp_path, "is a folder")
    assert_refused(tmp_path / "absent.h5", "does not exist")
    with pytest.raises(FileNotFoundError):
        load_vgg19(tmp_path / "absent.h5")

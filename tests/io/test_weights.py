import bz2
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pytest
from safetensors.numpy import save_file

from texjax.errors import InputError
from texjax.io.weights import convert, fetch, list_weights, load_backbone, load_vgg19


def unpack_version_1(name, path):
    """Synthetic weights: kernels take twice channel 1 to channel 0, and the nth bias is n."""
    packed = Path(__file__).with_name(f"weights-v1-{name}.safetensors.bz2")
    path.write_bytes(bz2.decompress(packed.read_bytes()))
    return path


def first_bias(backbone):
    return backbone.params["conv1_1"]["bias"].tolist()


@pytest.fixture(scope="module")
def synthetic_vgg(tmp_path_factory):
    return unpack_version_1("vgg19", tmp_path_factory.mktemp("weights") / "synthetic")


def test_version_1_files_still_open(synthetic_vgg, tmp_path):
    white = np.ones((2, 2, 3), np.float32)
    features = load_vgg19(synthetic_vgg)(white, ["relu1_1", "relu1_2"])
    assert features["relu1_1"][0, 0, :2].tolist() == [7, 1]
    assert features["relu1_2"][0, 0, :2].tolist() == [4, 2]
    resnet = load_backbone("resnet18", unpack_version_1("resnet18", tmp_path / "resnet"))
    assert resnet(white, ["stem"])["stem"][0, 0, :2].tolist() == [7, 1]


def test_a_path_beats_the_variable_which_beats_the_cache_and_neither_replaces_it(
    empty_cache, synthetic_vgg, vgg19_file, vgg, monkeypatch
):
    convert(synthetic_vgg)
    monkeypatch.setenv("TEXJAX_VGG19", str(vgg19_file))
    assert first_bias(load_vgg19()) == first_bias(vgg)
    assert first_bias(load_vgg19(synthetic_vgg)) == [1] * 64
    load_vgg19(vgg19_file)
    monkeypatch.setenv("TEXJAX_VGG19", "")
    assert first_bias(load_vgg19()) == [1] * 64


def test_a_bad_file_in_the_variable_is_blamed_on_it_and_leaves_resnets_alone(resnet18, monkeypatch):
    monkeypatch.setenv("TEXJAX_VGG19", "absent.h5")
    with pytest.raises(InputError, match=r"absent\.h5 does not exist\..* TEXJAX_VGG19"):
        load_vgg19()
    assert load_backbone("resnet18").name == "resnet18"


def test_converted_weights_are_listed_and_load_unchanged_with_no_network(
    empty_cache, vgg19_file, vgg
):
    assert [status.cached for status in list_weights()] == [None] * 4
    path = convert(vgg19_file)
    assert path == fetch("vgg19") == empty_cache / "vgg19.safetensors"
    assert list_weights()[0] == ("vgg19", "timm/vgg19.tv_in1k", 80_100_000, path)
    assert jax.tree.all(jax.tree.map(np.array_equal, load_vgg19(), vgg))


def test_converting_to_a_named_file_touches_neither_the_cache_nor_the_source(
    empty_cache, published_file, tmp_path
):
    output = convert(published_file("resnet18"), "resnet18", tmp_path / "mine.safetensors")
    assert load_backbone("resnet18", output).params["stem"]["kernel"].shape == (7, 7, 3, 64)
    assert not empty_cache.exists()
    with pytest.raises(InputError, match="is the file being converted"):
        convert(output, "resnet18", output)
    with pytest.raises(InputError, match="not VGG-19: it holds resnet18"):
        load_vgg19(output)


def test_a_newer_format_is_refused_by_name_and_left_in_place(empty_cache):
    empty_cache.mkdir(parents=True)
    path = empty_cache / "vgg19.safetensors"
    save_file({"x": np.zeros(1)}, path, {"format": "texjax-weights", "version": "2"})
    before = path.read_bytes()
    with pytest.raises(InputError, match=r"^\S+ has format version 2.*Upgrade texjax"):
        load_vgg19()
    assert path.read_bytes() == before


def test_one_changed_byte_in_the_cache_is_reported_when_offline(empty_cache, synthetic_vgg):
    path = convert(synthetic_vgg)
    with path.open("rb+") as file:
        file.seek(1_000_000)
        file.write(b"\x01")
    with pytest.raises(InputError, match=r"OFFLINE.*vgg19\.safetensors is damaged.*--weights"):
        load_vgg19()


def test_an_unwritable_cache_is_reported_before_any_download(empty_cache, tmp_path):
    (tmp_path / "cache").write_text("a file where a folder should be")
    with pytest.raises(InputError, match=r"can't write .*XDG_CACHE_HOME.*--backbone resnet18"):
        load_vgg19()


def test_an_unknown_backbone_lists_the_known_ones():
    with pytest.raises(InputError, match=r"'vgg16'.*vgg19, resnet18, resnet50"):
        fetch("vgg16")


def test_listing_weights_imports_nothing_slow():
    script = "import sys, texjax.io.weights as w; w.list_weights(); print(*sys.modules)"
    modules = subprocess.check_output([sys.executable, "-c", script], text=True).split()
    assert not {"jax", "flax", "torch", "h5py", "huggingface_hub"} & set(modules)

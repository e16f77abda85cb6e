"""Runs and generators that users stored, in each version of their formats.

`run-vN` is two steps of the tiny model, as the code of format N wrote them: 8daa8e3 for 1, and
7a3bd7e for 2. `expand-v1` has format 1's padding, and a picture that it drew then. The shipped
generators are of formats 1 and 2, and have the constants that format 3 renamed.
"""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest
from safetensors import safe_open
from safetensors.numpy import load_file

import texjax
from tests.networks.random_weights import random_backbone
from tests.training.tiny import EXEMPLAR, KEY, MODEL, flat, train
from texjax.io import runs, trees

STORED = Path(__file__).parent / "stored"
VERSIONS = range(1, runs.VERSION + 1)


def unpacked(name, folder):
    shutil.unpack_archive(STORED / f"{name}.tar.xz", folder, filter="data")
    return texjax.load_generator(folder)


def moved(old, new):
    return abs(flat(new.weights.params) - flat(old.weights.params)).max()


@pytest.mark.parametrize("version", VERSIONS)
def test_a_stored_generator_and_its_run_open_whole(version, tmp_path):
    generator, run = unpacked(f"run-v{version}", tmp_path), runs.read_latest(tmp_path)
    record = json.loads((tmp_path / "checkpoints/2/settings/metadata").read_text())
    with safe_open(tmp_path / runs.GENERATOR, "numpy") as file:
        assert int(file.metadata()["version"]) == record["version"] == version
    stored = flat(load_file(tmp_path / runs.GENERATOR))
    assert (generator.model, run.step) == (MODEL, 2)
    np.testing.assert_array_equal(np.sort(flat(generator)), np.sort(stored))
    np.testing.assert_array_equal(flat(generator.weights.params), flat(run.arrays["average"]))
    np.testing.assert_allclose(generator.exemplar, EXEMPLAR, atol=1e-6)


@pytest.mark.parametrize("version", VERSIONS)
def test_a_stored_run_resumes(version, tmp_path):
    old = unpacked(f"run-v{version}", tmp_path)
    assert 0 < moved(old, train(tmp_path, 3)) < 1e-3  # a step moves a parameter by about 2e-4
    assert [row["step"] for row in runs.read_latest(tmp_path).settings["history"]] == [2, 3]


@pytest.mark.parametrize("name", texjax.examples.GENERATORS)
def test_a_run_and_a_generator_of_format_2_get_todays_names(name, tmp_path, monkeypatch):
    old = trees.unflatten(load_file(texjax.examples.generator_path(name)))["constants"]
    new = texjax.load_generator(name).weights.constants
    renamed = {"prices": "potentials", "heights": "amplitudes"} | {
        "cooc": {"usual": "root_mean", "range": "root_deviation"},
        "expand": {
            "middle": "form_mean",
            "contrast": "form_deviation",
            "strength": "edge_strength",
        },
    }.get(name, {})
    assert old.keys() ^ new.keys() == {*renamed, *renamed.values()}
    for key, value in old.items():
        np.testing.assert_array_equal(flat(value), flat(new[renamed.get(key, key)]))
    with monkeypatch.context() as patch:
        patch.setattr(runs, "VERSION", 2)
        runs.write_checkpoint(tmp_path, runs.Checkpoint(1, {}, {"constants": old}))
    assert runs.read_latest(tmp_path).arrays["constants"].keys() == new.keys()


def test_an_expand_generator_of_format_1_draws_what_it_drew_once_it_is_saved_again(tmp_path):
    unpacked("expand-v1", tmp_path).save(tmp_path / "again")
    drawn = texjax.load_generator(tmp_path / "again").sample(KEY, (32, 32))
    np.testing.assert_allclose(drawn, texjax.read_image(tmp_path / "drawn.png"), atol=5e-5)


@pytest.mark.long
def test_an_expand_run_of_format_1_resumes_with_its_own_padding(tmp_path):
    old, backbone = unpacked("expand-v1", tmp_path), random_backbone("vgg19", "conv5_1", widest=8)
    model = texjax.make_model("expand", preset="paper", width=1, crop=64)
    new = texjax.train(KEY, model, EXEMPLAR, folder=tmp_path, steps=61, backbone=backbone)
    assert new.model == old.model == texjax.load_generator(tmp_path).model != model
    assert 0 < moved(old, new) < 1e-3

"""A checkpoint of the authors' expansion code, as a generator."""

import os
import pickle

import numpy as np
import pytest
from safetensors.numpy import save_file

import texjax
from tests.cli.in_process import run
from tests.compiling import jit_for_one_call
from tests.networks.authors import FOLDER, reference
from tests.pictures import example
from tests.training.tiny import KEY

STATE, THEIRS = reference("expansion-generator")
GIVEN, EXPANDED = ((THEIRS[name][0] + 1) / 2 for name in ("input", "output"))


@pytest.fixture(autouse=True)
def _in_a_folder_with_the_input(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    texjax.write_image("in.png", GIVEN, bits=16)


@pytest.mark.parametrize("name", ["latest_net_G.pth", "G.safetensors"])
def test_sample_gives_the_authors_picture_to_its_very_edge(name):
    if name.endswith(".pth"):
        torch = pytest.importorskip("torch")
        tensors = {key: torch.tensor(array) for key, array in STATE.items()}
        torch.save(tensors, name, _use_new_zipfile_serialization=False)  # as it was in 2018
    else:
        save_file(STATE, name)
    run(f"sample {name} --input in.png -o out.png")
    np.testing.assert_allclose(texjax.read_image("out.png"), EXPANDED, atol=1e-4)


def test_once_saved_it_is_a_generator_like_any_other():
    texjax.Generator.from_torch(FOLDER / "expansion-generator.safetensors", GIVEN).save("g")
    np.testing.assert_allclose(texjax.load_generator("g").sample(KEY), EXPANDED, atol=1e-3)


@pytest.mark.long
def test_a_picture_that_is_expanded_in_blocks_is_that_of_one_pass():
    given = np.tile(example("stones")[:16, :200], (1, 4, 1))
    generator = texjax.Generator.from_torch(FOLDER / "expansion-generator.safetensors", given)
    network = texjax.networks.ExpansionGenerator(width=4)
    variables = texjax.networks.from_torch(network, STATE)
    whole = jit_for_one_call(network.apply)(variables, 2 * given[None] - 1)
    np.testing.assert_allclose(generator.sample(KEY, guide=given), (whole[0] + 1) / 2, atol=1e-5)


def test_another_network_or_a_missing_input_is_refused_by_name():
    save_file(STATE, "G.safetensors")
    with pytest.raises(texjax.InputError, match=r"G\.safetensors .* --input"):
        run("sample G.safetensors -o out.png")
    with pytest.raises(texjax.InputError, match=r"discriminator\.safetensors is not a generator"):
        texjax.Generator.from_torch(FOLDER / "expansion-discriminator.safetensors", GIVEN)
    save_file({k: v for k, v in STATE.items() if k != "model.2.weight"}, "instance.safetensors")
    with pytest.raises(texjax.InputError, match=r"instance.* model\.2\.weight.* --norm batch"):
        run("sample instance.safetensors --input in.png -o out.png")


def test_a_pickle_that_is_more_than_weights_is_not_run(tmp_path):
    class Making:
        def __reduce__(self):
            return os.mkdir, ("made",)

    pytest.importorskip("torch")
    (tmp_path / "G.pth").write_bytes(pickle.dumps(Making()))
    with pytest.raises(texjax.InputError, match="not a plain PyTorch state_dict"):
        run("sample G.pth --input in.png -o out.png")
    assert not (tmp_path / "made").exists()

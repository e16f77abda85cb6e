"""`train`, `sample` and `morph`."""

import shutil
from pathlib import Path

import numpy as np
import pytest
from PIL import Image

import texjax
from tests.cli.in_process import run
from tests.end_to_end import quick_compiling  # noqa: F401
from tests.pictures import example


@pytest.fixture(autouse=True)
def _in_a_folder_with_a_picture(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    texjax.write_image("in.png", example("gravel")[:64, :72], bits=16)


@pytest.mark.long
def test_a_run_resumes_and_then_samples_from_another_place_without_its_exemplar(caplog, capsys):
    run("train cooc in.png -o run --preset small --steps 2")
    run("train cooc in.png -o run --preset small --steps 3")
    assert "resuming run at step 2 of 3" in caplog.text
    Path("in.png").unlink()
    shutil.move("run", "moved")
    run("sample moved -o out.png --size 128 --count 2")
    assert capsys.readouterr().out.split() == ["run", "run", "out-0.png", "out-1.png"]
    first, second = (texjax.read_picture(f"out-{number}.png") for number in (0, 1))
    assert (first.pixels.shape, first.bits) == ((128, 128, 1), 16)
    assert np.mean(first.pixels != second.pixels) > 0.9


@pytest.mark.long
def test_a_morph_goes_there_and_back_and_a_strip_has_both_ends():
    run("morph cooc -o morph.png --size 128 --frames 3 --input 20,20 --towards in.png")
    with Image.open("morph.png") as animation:
        frames = [(animation.seek(n), np.array(animation))[1] for n in range(animation.n_frames)]
    assert np.shape(frames) == (4, 128, 128, 3)
    np.testing.assert_array_equal(frames[1], frames[3])
    assert np.mean(frames[0] != frames[2]) > 0.5
    run(
        "sample cooc -o a.png --size 128 --input 20,20 --towards 99,99 --edit 0 1 2 --region in.png"
    )
    assert texjax.read_image("a.png").shape == (128, 128, 3)


@pytest.mark.long
def test_expand_doubles_a_varied_picture_twice():
    variety = "--recolour --crop 64 --shuffle 2 --perlin 0.1"
    run(f"sample expand -o a.png --input in.png {variety} --times 2")
    assert texjax.read_image("a.png").shape == (256, 256, 3)


@pytest.mark.parametrize(
    ("line", "named"),
    [
        ("train gan in.png -o run", "no model 'gan'"),
        ("train cooc in.png -o run --scale 0.5", "in.png, once scaled, is 36x32"),
        ("train cooc in.png -o run --orientation", "for spade"),
        ("train cooc in.png -o run --steps 0", "steps"),
        ("train cooc in.png -o run --devices 99", "99 devices"),
        ("train cooc in.png -o run --backbone resnet18", "no --backbone"),
        ("train cooc in.png -o run --coordinator nowhere", "no address"),
        ("train cooc in.png -o in.png", "in.png is a file"),
        ("train cooc in.png -o gs://bucket/run", "Mount it, as `gcsfuse"),
        ("train cooc in.png -o .", "not a run"),
        ("sample nowhere -o a.png", "no generator at nowhere"),
        ("sample in.png -o a.png", "in.png is not a generator"),
        ("sample cooc -o a.png --size 900000", "900000"),
        ("sample cooc -o in.png --input in.png", "in.png is an input"),
        ("sample cooc -o a.png --input 999,0", "outside the exemplar"),
        ("sample cooc -o a.png --edit 0 4 2", "from 0 to 3"),
        ("sample cooc -o a.png --mix 0.5", "--towards"),
        ("sample spade -o a.png --shuffle 4", "--shuffle is for expand"),
        ("sample expand -o a.png --input in.png --crop 100", "--crop 100 is out of range"),
        ("sample expand -o a.png --crop 8 --shuffle 9", "--shuffle 9 .* 1 to 8"),
        ("sample cooc -o a.png --input brick", "The examples are bricks"),
        ("sample texturenet -o a.png --input in.png", "takes no input"),
        ("morph spade -o a.gif", "only a cooc generator"),
        ("morph cooc -o a.jpg", "a.jpg"),
    ],
)
def test_a_mistake_is_refused_by_name_and_nothing_is_written(line, named):
    with pytest.raises(texjax.InputError, match=named):
        run(line)
    assert [path.name for path in Path().iterdir()] == ["in.png"]

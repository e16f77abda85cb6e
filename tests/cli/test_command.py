"""The command as a user runs it, in its own process."""

import os
import re
import shutil
import signal
import subprocess
import sys
import zipfile
from pathlib import Path

import numpy as np
import pytest
from PIL import Image, ImageCms

import texjax
from texjax.cli import terminal
from texjax.io.image_reading import read_picture

COMMAND = [sys.executable, "-m", "texjax"]
LEAVES = texjax.examples.path("leaves")


@pytest.fixture(autouse=True)
def _in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def run(*arguments, status=0, **variables):
    line = [*COMMAND, *map(str, arguments)]
    done = subprocess.run(line, capture_output=True, text=True, env=os.environ | variables)
    assert done.returncode == status, done.stderr
    assert "Traceback" not in done.stderr
    return done


def imports_jax(done):
    return bool(re.search(r"\| +jax$", done.stderr, re.MULTILINE))


@pytest.mark.exhaustive
def test_a_seed_repeats_a_result_alone_in_a_batch_and_on_several_devices():
    assert run("synth", "leaves", "-o", "a.png").stdout == "a.png\n"
    again = run("synth", "leaves", "-o", "b.png", PYTHONPROFILEIMPORTTIME="1")
    assert imports_jax(again)
    run("synth", "leaves", "-o", "c.png", "--seed", 1)
    assert run("synth", "leaves", "-o", "d.png", "--count", 2).stdout == "d-0.png\nd-1.png\n"
    run("synth", "leaves", "-o", "e.png", "--count", 2, JAX_NUM_CPU_DEVICES="4")
    assert all(Path(f"d-{i}.png").read_bytes() == Path(f"e-{i}.png").read_bytes() for i in (0, 1))
    a, b, c, d0, d1 = (texjax.read_image(f"{name}.png") for name in ("a", "b", "c", "d-0", "d-1"))
    assert a.shape == (512, 512, 3)
    np.testing.assert_array_equal(a, b)
    np.testing.assert_array_equal(a, d0)
    assert min(np.mean(a != c), np.mean(a != d1), np.mean(c != d1)) > 0.9


def test_a_result_keeps_the_depth_and_profile_and_takes_the_size_as_width_by_height():
    profile = ImageCms.ImageCmsProfile(ImageCms.createProfile("sRGB")).tobytes()
    opaque = np.pad(texjax.read_image(LEAVES), ((0, 0), (0, 0), (0, 1)), constant_values=1)
    texjax.write_image("mur [é].png", opaque, bits=16, profile=profile)
    run("synth", "mur [é].png", "-o", "deep.tif", "--size", "70x50")
    run("synth", "mur [é].png", "-o", "flat.jpg", "--size", "70x50")
    pixels, bits, kept = read_picture("deep.tif")
    assert (pixels.shape, bits, kept) == ((50, 70, 3), 16, profile)
    assert read_picture("flat.jpg").bits == 8


@pytest.mark.parametrize(
    ("arguments", "named"),
    [
        ("missing[1].png -o out.png", "missing[1].png"),
        ("page.png -o out.png", "page.png"),
        ("tiny.png -o out.png", "tiny.png is 4x4"),
        ("in.png -o in.png", "in.png is an input"),
        ("in.png -o out.xyz", "out.xyz"),
        ("in.png -o nowhere/out.png", "nowhere/out.png"),
        ("in.png -o page.png/out.png", "page.png/out.png"),
        ("in.png -o out.png --size 0", "--size 0"),
        ("in.png -o out.png --size 5x", "--size 5x"),
        ("in.png -o out.png --size 900000", "900000"),
        ("in.png -o out.png --count 0", "--count"),
        ("in.png -o out.png --seed -1", "--seed"),
        ("in.png -o out.png --method quilt", "quilt"),
        ("in.png -o out.png --weights page.png", "gram"),
        ("in.png", "--output"),
        ("in.png -o out.png --labels tiny.png red.png", "red.png has the label #ff0000"),
        ("in.png -o out.png --labels in.png red.png", "in.png doesn't look like a label map"),
        ("in.png -o red.png --progression auto red.png", "red.png is an input"),
        ("in.png -o out.png --orientation page.png", "page.png"),
        ("transfer in.png page.png -o out.png", "page.png"),
        ("transfer in.png red.png -o out.png --strength 0", "strength"),
        ("cut.jpg -o out.png", "cut.jpg is cut short"),
        ("nan.tif -o out.png", "nan.tif has NaN"),
        ("in.png tiny.png -o out.png", "tiny.png is 4x4"),
        ("in.png -o out.png --maps red.png strip.png", "strip.png is 40x20"),
        ("in.png -o out.png --maps red.png ./red.png", "Rename"),
        ("in.png -o out.png --maps red.png --method gram", "can't carry maps"),
        ("in.png in.png -o out.png --maps red.png", "--maps"),
        ("in.png -o a.png --maps red.png a-red.png", "a-red.png is an input"),
        ("inpaint in.png -o out.png --mask red.png", "red.png is white everywhere"),
        ("inpaint in.png -o out.png --mask strip.png", "strip.png is 40x20"),
        ("inpaint in.png -o out.png", "in.png has no transparent part"),
        ("seamless in.png -o in.png", "in.png is an input"),
        ("seamless tiny.png -o out.png", "tiny.png is 4x4"),
        ("edit tiny.png -o out.png", "tiny.png is 4x4"),
    ],
)
def test_a_mistake_is_refused_by_name_before_jax_is_imported(arguments, named):
    shutil.copy(LEAVES, "in.png")
    Path("page.png").write_text("<html>")
    Image.new("RGB", (4, 4)).save("tiny.png")
    Image.new("RGB", (4, 4), "red").save("red.png")
    shutil.copy("red.png", "a-red.png")
    Image.new("L", (40, 20)).save("strip.png")
    Image.new("F", (40, 40), np.nan).save("nan.tif")
    texjax.write_image("cut.jpg", texjax.read_image(LEAVES))
    os.truncate("cut.jpg", 9000)
    line = arguments.split()
    line = ["synth", *line] if "." in line[0] else line
    before = {path: path.read_bytes() for path in Path().iterdir()}
    done = run(*line, status=2, PYTHONPROFILEIMPORTTIME="1")
    assert named in done.stderr.splitlines()[-1]
    assert not imports_jax(done)
    assert before == {path: path.read_bytes() for path in Path().iterdir()}


@pytest.mark.parametrize("arguments", ["--help", "synth --help", "weights --help", "--version"])
def test_help_answers_without_importing_jax(arguments):
    done = run(*arguments.split(), PYTHONPROFILEIMPORTTIME="1")
    assert "texjax" in done.stdout
    assert not imports_jax(done)


def test_ctrl_c_in_long_work_leaves_the_older_file_and_no_other():
    Path("out.png").write_text("older")
    options = "--method gram --size 48 --scale 0.2 --steps 100000"
    line = [*COMMAND, "synth", "leaves", "-o", "out.png", *options.split()]
    with subprocess.Popen(line, stderr=subprocess.PIPE, text=True) as process:
        try:
            assert process.stderr.readline().startswith("device: ")
            assert re.fullmatch(r"gram: \d+%, \d+:\d\d left\n", process.stderr.readline())
            process.send_signal(signal.SIGINT)
            assert process.wait(20) == 130
            assert process.stderr.read() == "stopped\n"
        finally:
            process.kill()
    assert [path.read_text() for path in Path().iterdir()] == ["older"]


def test_without_weights_gram_offers_both_ways_out_and_converting_them_mends_it(
    vgg19_file, empty_cache
):
    gram = [
        "synth",
        "leaves",
        "-o",
        "out.png",
        *["--method", "gram", "--size", "20", "--scale", "0.2", "--steps", "2"],
    ]
    refusal = run(*gram, status=2).stderr
    assert "--weights" in refusal
    assert "--backbone resnet18" in refusal
    assert str(empty_cache) not in run("weights", "list").stdout

    cached = run("weights", "convert", vgg19_file).stdout
    assert cached in run("weights", "list").stdout
    assert run("weights", "fetch").stdout == cached
    run(*gram)
    assert texjax.read_image("out.png").shape == (20, 20, 3)


@pytest.mark.exhaustive
def test_a_label_map_steers_the_result_and_gives_it_its_proportions():
    leaves = texjax.read_image(LEAVES)
    half = (np.indices((*leaves.shape[:2], 1))[1] > leaves.shape[1] // 2).astype(np.float32)
    texjax.write_image("in.png", leaves / 2 + half / 2)
    texjax.write_image("from.jpg", half)
    texjax.write_image("to.png", np.indices((20, 80, 1))[0] // 10 * 1.0)
    run("synth", "in.png", "-o", "out.png", "--labels", "from.jpg", "to.png")
    result = texjax.read_image("out.png")
    assert result.shape == (256, 1024, 3)
    assert result[128:].mean() - result[:128].mean() > 0.45


def test_each_map_is_written_beside_the_result_in_its_own_channels_and_depth():
    leaves = texjax.read_image(LEAVES)
    texjax.write_image("height.tif", leaves[..., :1], bits=16)
    texjax.write_image("rough.jpg", leaves[::2, ::2])
    done = run("synth", "leaves", "--maps", "height.tif", "rough.jpg", "-o", "a.tga")
    assert done.stdout.split() == ["a.tga", "a-height.png", "a-rough.tga"]
    colour, height, rough = map(read_picture, done.stdout.split())
    assert (height.pixels.shape, height.bits) == ((512, 512, 1), 16)
    assert (rough.pixels.shape, rough.bits) == ((512, 512, 3), 8)
    # The two are levelled apart, so only their detail is the same. A pixel off, this is 0.04.
    assert abs(np.diff(height.pixels - colour.pixels[..., :1], axis=1)).mean() < 0.005


@pytest.mark.exhaustive
def test_an_erased_part_is_filled_and_the_result_made_to_tile_in_grey_at_16_bits():
    photo = texjax.read_image(LEAVES)[:24, :30, :2] * np.linspace(0.3, 1, 30)[None, :, None]
    photo[..., 1] = 1
    photo[:5, 9:15, 1] = 0
    texjax.write_image("in.png", photo, bits=16)
    run("inpaint", "in.png", "-o", "filled.png")
    assert "--even-light" in run("seamless", "filled.png", "-o", "tile.png").stderr
    before, filled, tile = map(read_picture, ("in.png", "filled.png", "tile.png"))
    assert (tile.pixels.shape, tile.bits) == ((24, 30, 1), 16)
    np.testing.assert_array_equal(filled.pixels[5:], before.pixels[5:, :, :1])
    np.testing.assert_array_equal(tile.pixels[3:-3, 3:-3], filled.pixels[3:-3, 3:-3])
    assert (filled.pixels[:5, 9:15] != before.pixels[:5, 9:15, :1]).any()
    assert (tile.pixels[:, 0] != filled.pixels[:, 0]).any()


@pytest.mark.exhaustive
def test_transfer_and_edit_write_pictures_of_the_size_of_their_subject(resnet18):
    texjax.write_image("subject.png", texjax.read_image(LEAVES)[:32, :40])
    options = "--backbone", "resnet18", "--steps", 1, "--preset", "paper"
    run("transfer", "subject.png", "subject.png", "-o", "a.png", *options)
    run("edit", "subject.png", "-o", "b.png", *options)
    assert texjax.read_image("a.png").shape == texjax.read_image("b.png").shape == (32, 40, 3)


def test_the_time_left_follows_the_rate_so_far(monkeypatch, capsys):
    monkeypatch.setattr(terminal.time, "monotonic", iter([0, 30, 40, 41]).__next__)
    with terminal.progress("work") as report:
        for done in 10, 20, 21:
            report(done, 100)
    monkeypatch.undo()
    assert capsys.readouterr().err == "work: 20%, 1:20 left\n"


def test_the_wheel_holds_the_examples_and_the_command(tmp_path, pytestconfig):
    build = [sys.executable, "-m", "hatchling", "build", "-t", "wheel", "-d", tmp_path]
    subprocess.run(build, cwd=pytestconfig.rootpath, check=True, capture_output=True)
    with zipfile.ZipFile(next(tmp_path.glob("*.whl"))) as wheel:
        scripts = wheel.read(f"texjax-{texjax.__version__}.dist-info/entry_points.txt")
        assert b"texjax = texjax.cli:main" in scripts
        assert "texjax/examples/cooc.safetensors" in wheel.namelist()
        assert {f"texjax/examples/{name}.png" for name in texjax.examples.NAMES} < {
            *wheel.namelist()
        }

"""The command as a user runs it. Only what needs a process of its own is given one."""

import json
import os
import re
import shutil
import signal
import subprocess
import sys
import zipfile
from contextlib import chdir
from pathlib import Path

import numpy as np
import pytest
from PIL import Image, ImageCms

import texjax
from tests.cli.in_process import run
from tests.end_to_end import quick_compiling  # noqa: F401
from texjax.cli import terminal
from texjax.io.image_reading import read_picture

COMMAND = [sys.executable, "-m", "texjax"]
LEAVES = texjax.read_image(texjax.examples.path("leaves"))
SMALL = LEAVES[:24, :24]  # which has the fewest programs to compile


@pytest.fixture(autouse=True)
def _in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def run_apart(*arguments, **variables):
    line = [*COMMAND, *map(str, arguments)]
    done = subprocess.run(line, capture_output=True, text=True, env=os.environ | variables)
    assert done.returncode == 0, done.stderr
    assert "Traceback" not in done.stderr
    return done


def imports_jax(done):
    return bool(re.search(r"\| +jax$", done.stderr, re.MULTILINE))


@pytest.mark.long
def test_a_seed_repeats_a_result_alone_in_a_batch_and_on_several_devices(capsys):
    texjax.write_image("in.png", SMALL)
    for flags in "a.png", "b.png", "c.png --seed 1", "d.png --count 2":
        run(f"synth in.png --size 70x50 --preset fast -o {flags}")
    assert capsys.readouterr().out == "a.png\nb.png\nc.png\nd-0.png\nd-1.png\n"
    line = "synth", "in.png", "--size", "70x50", "--preset", "fast", "-o", "e.png", "--count", 2
    assert imports_jax(run_apart(*line, JAX_NUM_CPU_DEVICES="4", PYTHONPROFILEIMPORTTIME="1"))
    assert all(Path(f"d-{i}.png").read_bytes() == Path(f"e-{i}.png").read_bytes() for i in (0, 1))
    a, b, c, d0, d1 = (texjax.read_image(f"{name}.png") for name in ("a", "b", "c", "d-0", "d-1"))
    np.testing.assert_array_equal(a, b)
    np.testing.assert_array_equal(a, d0)
    assert min(np.mean(a != c), np.mean(a != d1), np.mean(c != d1)) > 0.9


def test_a_result_keeps_the_depth_and_profile_and_takes_the_size_as_width_by_height():
    profile = ImageCms.ImageCmsProfile(ImageCms.createProfile("sRGB")).tobytes()
    opaque = np.pad(SMALL, ((0, 0), (0, 0), (0, 1)), constant_values=1)
    texjax.write_image("mur [é].png", opaque, bits=16, profile=profile)
    run(["synth", "mur [é].png", "-o", "deep.tif", "--size", "70x50", "--preset", "fast"])
    run(["synth", "mur [é].png", "-o", "flat.jpg", "--size", "70x50", "--preset", "fast"])
    pixels, bits, kept = read_picture("deep.tif")
    assert (pixels.shape, bits, kept) == ((50, 70, 3), 16, profile)
    assert read_picture("flat.jpg").bits == 8


MISTAKES = {
    "missing[1].png -o out.png": "missing[1].png",
    "page.png -o out.png": "page.png",
    "tiny.png -o out.png": "tiny.png is 4x4",
    "in.png -o in.png": "in.png is an input",
    "in.png -o out.xyz": "out.xyz",
    "in.png -o nowhere/out.png": "nowhere/out.png",
    "in.png -o page.png/out.png": "page.png/out.png",
    "in.png -o out.png --size 0": "--size 0",
    "in.png -o out.png --size 5x": "--size 5x",
    "in.png -o out.png --size 900000": "900000",
    "in.png -o out.png --count 0": "--count",
    "in.png -o out.png --seed -1": "--seed",
    "in.png -o out.png --method quilt": "quilt",
    "in.png -o out.png --weights page.png": "gram",
    "in.png": "--output",
    "in.png -o out.png --labels tiny.png red.png": "red.png has the label #ff0000",
    "in.png -o out.png --labels in.png red.png": "in.png doesn't look like a label map",
    "in.png -o red.png --progression auto red.png": "red.png is an input",
    "in.png -o out.png --orientation page.png": "page.png",
    "transfer in.png page.png -o out.png": "page.png",
    "transfer in.png red.png -o out.png --strength 0": "strength",
    "cut.jpg -o out.png": "cut.jpg is cut short",
    "nan.tif -o out.png": "nan.tif has pixels with no data, marked NaN",
    "in.png tiny.png -o out.png": "tiny.png is 4x4",
    "in.png -o out.png --maps red.png strip.png": "strip.png is 40x20",
    "in.png -o out.png --maps red.png ./red.png": "Rename",
    "in.png -o out.png --maps red.png --method gram": "can't carry maps",
    "in.png in.png -o out.png --maps red.png": "--maps",
    "in.png -o a.png --maps red.png a-red.png": "a-red.png is an input",
    "inpaint in.png -o out.png --mask red.png": "red.png is white everywhere",
    "inpaint in.png -o out.png --mask strip.png": "strip.png is 40x20",
    "inpaint in.png -o out.png": "in.png has no transparent part",
    "seamless in.png -o in.png": "in.png is an input",
    "seamless tiny.png -o out.png": "tiny.png is 4x4",
    "edit tiny.png -o out.png": "tiny.png is 4x4",
}
_RUN_EACH = """
import contextlib, io, json, pathlib, sys
from texjax.cli.commands import run
for words in json.loads(sys.argv[1]):
    before = {path: path.read_bytes() for path in pathlib.Path().iterdir()}
    with contextlib.redirect_stderr(io.StringIO()) as said:
        try:
            status = run(words)
        except SystemExit as exit:
            status = exit.code
    same = before == {path: path.read_bytes() for path in pathlib.Path().iterdir()}
    print(json.dumps([status, said.getvalue(), "jax" in sys.modules, same]))
"""


@pytest.fixture(scope="module")
def refusals(tmp_path_factory):
    """Make every mistake in turn, in one new process."""
    with chdir(tmp_path_factory.mktemp("mistakes")):
        texjax.write_image("in.png", LEAVES)
        Path("page.png").write_text("<html>")
        Image.new("RGB", (4, 4)).save("tiny.png")
        Image.new("RGB", (4, 4), "red").save("red.png")
        shutil.copy("red.png", "a-red.png")
        Image.new("L", (40, 20)).save("strip.png")
        Image.new("F", (40, 40), np.nan).save("nan.tif")
        texjax.write_image("cut.jpg", LEAVES)
        os.truncate("cut.jpg", 9000)
        lines = [(f"synth {x}" if "." in x.split()[0] else x).split() for x in MISTAKES]
        printed = subprocess.check_output([sys.executable, "-c", _RUN_EACH, json.dumps(lines)])
    return dict(zip(MISTAKES, map(json.loads, printed.splitlines()), strict=True))


@pytest.mark.parametrize("arguments", MISTAKES)
def test_a_mistake_is_refused_by_name_before_jax_is_imported(arguments, refusals):
    status, said, has_jax, changed_nothing = refusals[arguments]
    assert MISTAKES[arguments] in said.splitlines()[-1]
    assert (status, has_jax, changed_nothing) == (2, False, True)


@pytest.mark.parametrize("arguments", ["--help", "synth --help", "weights --help", "--version"])
def test_help_answers_without_importing_jax(arguments):
    done = run_apart(*arguments.split(), PYTHONPROFILEIMPORTTIME="1")
    assert "texjax" in done.stdout
    assert not imports_jax(done)


@pytest.mark.long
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
    vgg19_file, empty_cache, capsys, monkeypatch
):
    def printed(line):
        run(line)
        return capsys.readouterr().out

    def start(_):
        raise InterruptedError

    monkeypatch.setattr(terminal, "working", start)
    gram = "synth leaves -o out.png --method gram"
    with pytest.raises(texjax.InputError, match=r"--weights.*--backbone resnet18"):
        run(gram)
    assert str(empty_cache) not in printed("weights list")

    cached = printed(["weights", "convert", vgg19_file])
    assert cached in printed("weights list")
    assert printed("weights fetch") == cached
    with pytest.raises(InterruptedError):
        run(gram)


def test_each_map_is_written_beside_the_result_in_its_own_channels_and_depth(capsys):
    texjax.write_image("in.png", SMALL)
    texjax.write_image("height.tif", SMALL[..., :1], bits=16)
    texjax.write_image("rough.jpg", SMALL[::2, ::2])
    maps = "--maps height.tif --maps rough.jpg"
    run(f"synth in.png {maps} -o a.tga --size 70x50 --preset fast --keep-colours")
    names = capsys.readouterr().out.split()
    assert names == ["a.tga", "a-height.png", "a-rough.tga"]
    colour, height, rough = map(read_picture, names)
    assert (height.pixels.shape, height.bits) == ((50, 70, 1), 16)
    assert (rough.pixels.shape, rough.bits) == ((50, 70, 3), 8)
    np.testing.assert_allclose(height.pixels, colour.pixels[..., :1], atol=0.5 / 255)


@pytest.mark.long
def test_an_erased_part_is_filled_and_the_result_made_to_tile_in_grey_at_16_bits(capsys):
    photo = LEAVES[:24, :30, :2] * np.linspace(0.3, 1, 30)[None, :, None]
    photo[..., 1] = 1
    photo[:5, 9:15, 1] = 0
    texjax.write_image("in.png", photo, bits=16)
    run("inpaint in.png -o filled.png")
    run("seamless filled.png -o tile.png")
    assert "--even-light" in capsys.readouterr().err
    before, filled, tile = map(read_picture, ("in.png", "filled.png", "tile.png"))
    assert (tile.pixels.shape, tile.bits) == ((24, 30, 1), 16)
    np.testing.assert_array_equal(filled.pixels[5:], before.pixels[5:, :, :1])
    np.testing.assert_array_equal(tile.pixels[3:-3, 3:-3], filled.pixels[3:-3, 3:-3])
    assert (filled.pixels[:5, 9:15] != before.pixels[:5, 9:15, :1]).any()
    assert (tile.pixels[:, 0] != filled.pixels[:, 0]).any()


def test_the_time_left_follows_the_rate_so_far(monkeypatch, capsys):
    now = 0
    monkeypatch.setattr(terminal.time, "monotonic", lambda: now)
    with terminal.progress("work") as report:
        for now, done in (30, 10), (40, 20), (41, 21):  # noqa: B007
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

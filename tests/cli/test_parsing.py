"""The command line as people type it, and being stopped."""

import signal
import subprocess
import sys
from pathlib import Path

import pytest

import texjax
from tests.cli.in_process import run
from tests.end_to_end import quick_compiling  # noqa: F401
from tests.pictures import swaying
from texjax.cli.options import expand_wildcards, spread_maps
from texjax.inputs.numbers import parse_factor, parse_size


@pytest.fixture(autouse=True)
def _in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.mark.parametrize(
    ("text", "shape"), [("4k", (4096, 4096)), ("2Kx1K", (1024, 2048)), ("0,5K", (512, 512))]
)
def test_a_k_is_1024_pixels(text, shape):
    assert parse_size(text) == shape


@pytest.mark.parametrize("text", ["", "half", "1,000", "1/0", "5%%", "1/", "0,5,1"])
def test_a_factor_that_is_none_or_may_be_two_is_refused(text):
    with pytest.raises(texjax.InputError, match="--scale must be a number"):
        parse_factor(text, "--scale")


@pytest.mark.parametrize("command", ["synth", "seamless", "inpaint"])
def test_maps_that_swallow_the_picture_are_explained(command):
    with pytest.raises(texjax.InputError, match=r"here a\.png, photo\.png.*Put the picture first"):
        run(" ".join(spread_maps(f"{command} --maps a.png photo.png -o out.png".split())))


def test_wildcards_are_expanded_as_a_shell_would():
    for name in "b.png", "a.png", "c[1].jpg", "c1.jpg":
        Path(name).touch()
    words = expand_wildcards(["*.png", "c[1].jp?", "c[1].jpg", "8*8", "-o", "*.png"])
    assert words == ["a.png", "b.png", "c[1].jpg", "c[1].jpg", "8*8", "-o", "*.png"]


def test_compress_trims_and_scales_a_clip_and_takes_a_ratio_in_per_cent():
    texjax.write_clip("a.mp4", frames := swaying(8, 64))
    run("compress a.mp4 -o a.texjax --start 2 --frames 3 --scale 0,5 --ratio 20%")
    data = Path("a.texjax").read_bytes()
    clip = texjax.decompress(data).frames
    assert (clip.shape, len(data) <= 0.2 * clip.size) == ((3, 32, 32, 3), True)
    halved = frames.reshape(8, 32, 2, 32, 2, 3).mean((2, 4))
    assert abs(halved - clip[0]).mean((1, 2, 3)).argmin() == 2


def stopped(program, *, status):
    prelude = "import signal, sys, time, texjax.cli\n"
    line = [sys.executable, "-c", prelude + program + "\ntexjax.cli.main()"]
    done = subprocess.run(line, capture_output=True, text=True)
    assert (done.returncode, done.stderr) == (status, "stopped\n" if status else "")


@pytest.mark.parametrize("reaction", ["raise", "raise ImportError"])
def test_ctrl_c_during_an_import_gives_no_traceback(reaction):
    program = f"""
class Interrupting:
    def find_spec(name, *_):
        try:
            if name == "numpy":
                signal.raise_signal(signal.SIGINT)
        except BaseException:
            {reaction}
sys.meta_path.insert(0, Interrupting)
"""
    stopped(program, status=130)


def test_ctrl_c_in_a_finaliser_is_not_lost():
    program = """
import texjax.cli.commands
class Finalised:
    def __del__(self):
        signal.raise_signal(signal.SIGINT)
def work(_):
    Finalised()
    for _ in range(2000):
        time.sleep(0.01)
    print("not stopped", file=sys.stderr)
texjax.cli.commands.run = work
"""
    stopped(program, status=130)


@pytest.mark.parametrize("nohup", [False, True])
def test_a_hang_up_leaves_no_hidden_frames_and_nohup_is_respected(nohup):
    program = f"""
import numpy, texjax.cli.commands
signal.signal(signal.SIGHUP, signal.{"SIG_IGN" if nohup else "SIG_DFL"})
def frames():
    yield numpy.zeros((4, 4, 3))
    signal.raise_signal(signal.SIGHUP)
texjax.cli.commands.run = lambda _: texjax.write_clip("out", frames())
"""
    stopped(program, status=0 if nohup else 128 + signal.SIGHUP)
    assert [path.name for path in Path().iterdir()] == ["out"] * nohup

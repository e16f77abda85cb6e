"""`video`, `compress`, `decompress` and `compare`."""

import json
from pathlib import Path

import numpy as np
import pytest

import texjax
from tests.cli.in_process import run
from tests.end_to_end import quick_compiling  # noqa: F401
from tests.pictures import example, swaying

LEAVES = example("leaves")[:64, :64]


@pytest.fixture(autouse=True)
def _in_a_folder_with_a_picture_and_a_clip(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    texjax.write_image("in.png", LEAVES)
    texjax.write_clip("in.avi", swaying(4), rate=12)


@pytest.mark.long
def test_a_video_has_the_size_and_length_asked_for_and_the_clips_rate():
    run("video in.avi -o out.mp4 --size 300x140 --frames 7 --loop")
    clip = texjax.read_clip("out.mp4")
    assert (clip.frames.shape, clip.rate) == ((7, 140, 300, 3), 12)


@pytest.mark.parametrize(("name", "read"), [("png", texjax.read_image), ("avi", texjax.read_clip)])
def test_compress_reports_the_real_file_and_decompress_opens_it(name, read, capsys):
    run(f"compress in.{name} -o a.texjax")
    assert f"{Path('a.texjax').stat().st_size:,} bytes" in capsys.readouterr().out
    run(f"decompress a.texjax -o out.{name}")
    before, after = (read(f"{stem}.{name}") for stem in ("in", "out"))
    if name == "avi":
        before, after = before.frames / 255, after.frames / 255
    assert abs(after - before).mean() < 0.015


@pytest.mark.parametrize("side", [1, 32])
def test_an_exact_copy_is_one_piece_even_if_it_repeats(side):
    picture = np.tile(LEAVES[:side, :side], (64 // side, 64 // side, 1))
    assert texjax.compare(picture, picture).largest_copy == 1


def test_compare_tells_a_copy_from_a_look_alike_and_from_another_texture(capsys):
    texjax.write_image("more.png", example("leaves")[200:264, 200:264])
    texjax.write_image("grey.png", example("gravel")[:64, :64])
    texjax.write_image("rolled.png", np.roll(LEAVES, 32, axis=1))
    run("compare in.png in.png rolled.png more.png grey.png --json")
    same, rolled, more, other = json.loads(capsys.readouterr().out)
    assert (same["result"], same["tqc"], same["largest_copy"]) == ("in.png", 0, 1)
    assert more["tqc"] == pytest.approx(more["structural"] + more["statistical"])
    for name in "tqc", "cooccurrence", "wasserstein":
        assert rolled[name] < more[name] < other[name]
    assert more["copied"] < 0.05 < 0.4 < rolled["largest_copy"] < 0.5 < 0.8 < rolled["copied"]
    run("compare in.png more.png")
    names, values = (line.split() for line in capsys.readouterr().out.splitlines())
    assert (names, float(values[1])) == (list(more), pytest.approx(more["tqc"], rel=0.01))


@pytest.mark.parametrize(
    ("line", "named"),
    [
        ("video no.avi -o a.mp4", "no.avi"),
        ("video in.png -o a.mp4", "in.png"),
        ("video in.avi -o in.avi", "in.avi is an input"),
        ("video in.avi -o a.mp4 --size 301x200", "even"),
        ("video in.avi -o a.mp4 --frames 0", "--frames"),
        ("video in.avi -o a.mp4 --start 9", "from number 9"),
        ("compress in.png -o a.jpg", "suffix"),
        ("compress in.png -o a.texjax --ratio nan", "above 0"),
        ("compress in.png -o a.texjax --ratio 0.001 --scale 0.5", "in.png.*smallest"),
        ("decompress in.png -o a.png", "in.png is not a .texjax file"),
        ("compare in.png in.png no.png", "no.png"),
    ],
)
def test_a_mistake_is_refused_by_name_and_nothing_is_written(line, named):
    with pytest.raises(texjax.InputError, match=named):
        run(line)
    assert sorted(path.name for path in Path().iterdir()) == ["in.avi", "in.png"]

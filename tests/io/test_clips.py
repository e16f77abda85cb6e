import sys
from fractions import Fraction

import av
import numpy as np
import pytest
from PIL import Image, ImageSequence

import texjax
from tests.pictures import swaying

FRAMES = swaying(12, 48)


@pytest.mark.parametrize("name", ["a.mp4", "a.avi", "é [1].WEBM", "a.gif", "frames"])
def test_a_clip_comes_back_with_its_frames_in_order_and_its_rate(name, tmp_path):
    frames, rate = FRAMES if name == "a.mp4" else FRAMES[:, :45, :47], 10 if "." in name else 25
    texjax.write_clip(tmp_path / name, (frame / 255 for frame in frames), rate=rate)
    clip = texjax.read_clip(tmp_path / name)
    assert (clip.frames.shape, clip.rate) == (frames.shape, rate)
    errors = abs(np.float32(clip.frames)[:, None] - frames).mean((2, 3, 4))
    assert errors.argmin(1).tolist() == list(range(12))
    assert errors.diagonal().max() < 4
    assert [path.name for path in tmp_path.iterdir()] == [name]


@pytest.mark.parametrize("write", [texjax.write_clip, texjax.write_animation])
@pytest.mark.parametrize("rate", [60, 120, 1000])
def test_a_gif_keeps_every_frame_at_the_most_that_browsers_play(write, rate, tmp_path, caplog):
    write(tmp_path / "a.gif", FRAMES, rate=rate)
    with Image.open(tmp_path / "a.gif") as gif:
        assert [frame.info["duration"] for frame in ImageSequence.Iterator(gif)] == [20] * 12
    assert "slowed to 50" in caplog.text


def test_a_clip_is_written_at_its_own_rate(tmp_path):
    texjax.write_clip(tmp_path / "a.avi", texjax.Clip(FRAMES, Fraction(12)))
    clip = texjax.read_clip(tmp_path / "a.avi")
    assert (clip.frames.shape, clip.rate) == (FRAMES.shape, 12)


def test_an_mp4_is_what_browsers_play_and_keeps_an_ntsc_rate(tmp_path):
    texjax.write_clip(path := tmp_path / "a.mp4", FRAMES, rate=30000 / 1001)
    with av.open(path) as container:
        codec = container.streams.video[0].codec_context
        assert (codec.name, codec.pix_fmt) == ("h264", "yuv420p")
    assert path.read_bytes().index(b"moov") < path.read_bytes().index(b"mdat")
    assert texjax.read_clip(path).rate == Fraction(30000, 1001)


def test_frames_in_a_folder_are_in_the_order_of_their_numbers(tmp_path):
    for number, frame in enumerate(FRAMES):
        texjax.write_image(tmp_path / f"f{number}.png", frame / 255)
    (tmp_path / "._f3.png").write_text("not a picture")
    np.testing.assert_array_equal(texjax.read_clip(tmp_path, start=2).frames, FRAMES[2:])
    texjax.write_image(tmp_path / "f12.png", FRAMES[0, :40] / 255)
    with pytest.raises(texjax.InputError, match="frame 12"):
        texjax.read_clip(tmp_path)


@pytest.mark.parametrize(
    ("name", "frames", "named"),
    [
        ("a.mp4", FRAMES[:, :47], "both sides are even"),
        ("a.png", FRAMES, "Use .mp4"),
        ("a.avi", [], "no frames"),
        ("a.avi", [FRAMES[0], FRAMES[1, :8]], "frame 1"),
        ("new", [FRAMES[0], FRAMES[1, :8]], "frame 1"),
        (".", FRAMES, "not an empty folder"),
    ],
)
def test_a_failed_write_leaves_what_was_there(name, frames, named, tmp_path):
    (tmp_path / "a.avi").write_text("older")
    with pytest.raises(texjax.InputError, match=named):
        texjax.write_clip(tmp_path / name, frames)
    assert [path.read_text() for path in tmp_path.iterdir()] == ["older"]


@pytest.mark.parametrize("kind", ["empty", "text", "cut", "playlist"])
def test_a_file_that_is_no_whole_clip_is_refused_by_name(kind, tmp_path):
    texjax.write_clip(tmp_path / "good.mp4", FRAMES)
    contents = {
        "empty": b"",
        "text": b"<html>",
        "cut": (tmp_path / "good.mp4").read_bytes()[:-300],
        "playlist": b"ffconcat version 1.0\nfile good.mp4\n",
    }
    (tmp_path / "bad.mp4").write_bytes(contents[kind])
    with pytest.raises(texjax.InputError, match=r"bad\.mp4"):
        texjax.read_clip(tmp_path / "bad.mp4")


def test_without_the_extra_the_message_has_the_install_command(tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "av", None)
    with pytest.raises(texjax.InputError, match=r"pip install '\.\[video\]'"):
        texjax.write_clip(tmp_path / "a.mp4", FRAMES)

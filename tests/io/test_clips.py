import struct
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


@pytest.mark.parametrize("clutter", [[], ["lost+found", ".Trashes"]])
def test_an_empty_folder_is_filled_from_inside_and_not_replaced(tmp_path, clutter):
    """A mount point can't be replaced, and nothing can be moved into one."""
    (folder := tmp_path / "out").mkdir(0o700)
    for name in clutter:
        (folder / name).mkdir()
    before = folder.stat()

    def frames():
        for frame in FRAMES[:3]:
            yield frame
            assert list(tmp_path.iterdir()) == [folder]

    texjax.write_clip(folder, frames())
    assert (folder.stat().st_ino, folder.stat().st_mode) == (before.st_ino, before.st_mode)
    names = {path.name for path in folder.iterdir()}
    assert names == {*clutter, "00000.png", "00001.png", "00002.png"}


def test_finished_frames_are_kept_if_they_cannot_be_moved(tmp_path):
    def frames():
        yield from FRAMES[:2]
        (tmp_path / "out").write_text("in the way")

    with pytest.raises(texjax.InputError, match="They are in"):
        texjax.write_clip(tmp_path / "out", frames())
    assert len(list(tmp_path.glob("*/*.png"))) == 2


def save_yuv(path, signal, weights, *, bits=8, **tags):
    """Losslessly, from R′G′B′ in 0..1, by the matrix with these weights of red and blue."""
    red, blue = weights
    luma = signal @ [red, 1 - red - blue, blue]
    chroma = (signal[..., 2] - luma) / (2 - 2 * blue), (signal[..., 0] - luma) / (2 - 2 * red)
    planes = np.array([16 + 219 * luma, *(128 + 224 * each for each in chroma)]) * 2 ** (bits - 8)
    layout = "yuv444p" if bits == 8 else "yuv444p10le"
    frame = av.VideoFrame(*luma.shape[::-1], layout)
    for plane, values in zip(frame.planes, planes, strict=True):
        rows = np.frombuffer(plane, "u1" if bits == 8 else "<u2").reshape(len(values), -1)
        rows[:, : values.shape[1]] = values.round()
    with av.open(path, "w") as container:
        stream = container.add_stream("libx264", 25, {"qp": "0", "preset": "ultrafast"})
        stream.height, stream.width, stream.pix_fmt = *luma.shape, layout
        for name, value in tags.items():
            setattr(stream.codec_context, name, value)
        container.mux([*stream.encode(frame), *stream.encode(None)])


BT601, BT709, BT2020 = (0.299, 0.114), (0.2126, 0.0722), (0.2627, 0.0593)
COLOUR = np.array([180, 90, 40])


@pytest.mark.parametrize(
    ("shape", "weights", "tags"),
    [
        ((720, 1280), BT709, {}),
        ((1280, 720), BT709, {}),
        ((480, 640), BT601, {}),
        ((720, 1280), BT601, {"colorspace": 6}),
        ((48, 64), BT709, {"colorspace": 1}),
    ],
)
def test_the_matrix_is_the_tagged_one_or_else_that_of_the_size(tmp_path, shape, weights, tags):
    save_yuv(tmp_path / "a.mp4", np.tile(COLOUR / 255, (*shape, 1)), weights, **tags)
    np.testing.assert_allclose(texjax.read_clip(tmp_path / "a.mp4").frames[0, 9, 9], COLOUR, atol=2)


@pytest.mark.parametrize("transfer", [16, 18], ids=["PQ", "HLG"])
def test_hdr_shows_ordinary_colours_as_they_were_and_keeps_highlights_apart(tmp_path, transfer):
    """The signals follow BT.2100, with white at 203 cd/m², and BT.2087's matrix."""
    ordinary = np.array([COLOUR, [30, 120, 170], [128, 128, 128], [20, 20, 20]])
    light = np.vstack([((ordinary / 255 + 0.055) / 1.055) ** 2.4, np.outer([1, 2, 4], [1, 1, 1])])
    widen = [[0.6274, 0.3293, 0.0433], [0.0691, 0.9195, 0.0114], [0.0164, 0.0880, 0.8956]]
    nits = 203 * light @ np.transpose(widen)
    if transfer == 16:
        power = (nits / 10000) ** 0.1593017578125
        signal = ((0.8359375 + 18.8515625 * power) / (1 + 18.6875 * power)) ** 78.84375
    else:
        scene = nits / 1000 * (nits / 1000 @ [[0.2627], [0.6780], [0.0593]]) ** (-0.2 / 1.2)
        upper = 0.17883277 * np.log(abs(12 * scene - 0.28466892)) + 0.55991073
        signal = np.where(scene <= 1 / 12, np.sqrt(3 * scene), upper)
    bars = np.tile(signal.repeat(16, axis=0), (16, 1, 1))
    tags = {"colorspace": 9, "color_primaries": 9, "color_trc": transfer}
    save_yuv(tmp_path / "a.mp4", bars, BT2020, bits=10, **tags)
    shown = texjax.read_clip(tmp_path / "a.mp4").frames[0, 8, 8::16].astype(int)
    np.testing.assert_allclose(shown[:4], ordinary, atol=3)
    assert 225 < shown[4, 1] < shown[5, 1] < shown[6, 1] < 255


def test_pixels_that_are_not_square_are_made_so(tmp_path):
    save_yuv(tmp_path / "a.mp4", FRAMES[0] / 255, BT601, sample_aspect_ratio=Fraction(4, 3))
    wide = Image.fromarray(FRAMES[0]).resize((64, 48))
    assert abs(texjax.read_clip(tmp_path / "a.mp4").frames[0] - np.float32(wide)).mean() < 3


@pytest.mark.parametrize(
    ("matrix", "shown"),
    [
        ((-1, 0, 0, 1), np.fliplr),
        ((1, 0, 0, -1), np.flipud),
        ((-1, 0, 0, -1), lambda x: np.rot90(x, 2)),
        ((0, 1, -1, 0), lambda x: np.rot90(x, -1)),
        ((0, -1, 1, 0), np.rot90),
        ((0, 1, 1, 0), lambda x: x.swapaxes(0, 1)),
        ((0, -1, -1, 0), lambda x: np.rot90(x, 2).swapaxes(0, 1)),
    ],
)
def test_a_clip_is_turned_and_mirrored_as_its_matrix_says(tmp_path, matrix, shown):
    texjax.write_clip(path := tmp_path / "a.mp4", FRAMES[:1, :32])
    (stored,), data = texjax.read_clip(path).frames, bytearray(path.read_bytes())
    a, b, c, d = (number << 16 for number in matrix)
    struct.pack_into(">5i", data, data.index(b"tkhd") + 44, a, b, 0, c, d)
    path.write_bytes(data)
    np.testing.assert_array_equal(texjax.read_clip(path).frames[0], shown(stored))

import contextlib
import re
import struct
import tracemalloc
import zlib
from pathlib import Path

import jax
import numpy as np
import pytest

import texjax
from tests.pictures import example, sharpness, swaying
from tests.retouching.reports import Reports
from texjax.io import container
from texjax.representation import codec

KEY = jax.random.key(0)
LEAVES = example("leaves")[:256, :256]
Y, X = np.indices((256, 256))
STORED = {
    kind: (Path(__file__).parent / f"{kind}-v1.texjax").read_bytes() for kind in ("picture", "clip")
}


def signed(body):
    return bytes(body) + struct.pack("<I", zlib.crc32(body))


def choose_among(count, monkeypatch):
    """Spare regrowing every choice of samples. `test_summary.py` checks how one is chosen."""
    best_choice = codec.best_choice
    monkeypatch.setattr(
        codec,
        "best_choice",
        lambda key, region, splits, d: best_choice(key, region, splits[:count], d),
    )


@pytest.mark.long
def test_a_texture_in_a_hundredth_of_its_bytes_is_mostly_synthesised_and_still_sharp(monkeypatch):
    choose_among(2, monkeypatch)
    packing, unpacking = Reports(), Reports()
    made = texjax.compress(KEY, LEAVES, ratio=0.01, progress=packing)
    result = texjax.decompress(made.data, progress=unpacking)
    assert len(made.data) <= 0.01 * LEAVES.size
    assert result.shape == LEAVES.shape
    assert sharpness(result) > 0.85 * sharpness(LEAVES)
    assert made.synthesised == np.mean(container.unpack(made.data, "").kinds == 0) > 0.5
    np.testing.assert_array_equal(result, texjax.decompress(made.data))
    assert packing.rise_to_one()
    assert unpacking.rise_to_one()


def test_64_bit_mode_and_a_pytorch_tensor_give_the_same_file(request):
    import torch

    picture = LEAVES[:40, :40]
    data = texjax.compress(KEY, picture).data
    request.getfixturevalue("x64")
    assert texjax.compress(KEY, torch.tensor(picture, requires_grad=True)).data == data
    assert texjax.decompress(data).dtype == np.float32


@pytest.mark.parametrize("ratio", [0.4, 0.6])
@pytest.mark.parametrize("channels", [1, 2, 3, 4])
def test_at_the_papers_ratios_a_picture_comes_back_as_itself(ratio, channels):
    colour, alpha = LEAVES[:101, :77, : 1 if channels < 3 else 3], (X > 30)[:101, :77]
    picture = np.dstack([colour, alpha])[..., :channels]
    data = texjax.compress(KEY, picture, ratio=ratio).data
    assert len(data) <= ratio * picture.size
    assert abs(texjax.decompress(data) - picture).mean() < 0.01


@pytest.mark.long
def test_an_object_comes_back_in_its_place_and_nowhere_else(monkeypatch):
    choose_among(1, monkeypatch)
    disc = np.hypot(Y - 70, X - 180) < 28
    made = texjax.compress(KEY, np.where(disc[..., None], [0.1, 0.3, 0.9], LEAVES), ratio=0.012)
    blue = texjax.decompress(made.data) @ [-1, 0, 1] > 0.4
    assert made.synthesised > 0.5
    assert np.sum(blue != disc) < 0.05 * disc.sum()


@pytest.mark.long
def test_an_object_that_crosses_a_clip_is_in_its_place_in_every_frame(monkeypatch):
    choose_among(1, monkeypatch)
    frames = swaying(12, 256)
    discs = np.array([np.hypot(Y - 50, X - 40 - 6 * t) < 18 for t in range(12)])
    frames[discs] = 20, 70, 230
    made = texjax.compress(KEY, texjax.Clip(frames, 12), ratio=0.005)
    clip = texjax.decompress(made.data)
    assert len(made.data) <= 0.005 * frames.size
    assert (clip.frames.shape, clip.rate, made.synthesised > 0.3) == (frames.shape, 12, True)
    assert np.sum((clip.frames @ [-1, 0, 1] > 100) != discs, (1, 2)).max() < 0.1 * discs[0].sum()


@pytest.mark.parametrize(
    "shape", [pytest.param((128, 128), marks=pytest.mark.long), (20, 256), (1, 1)]
)
def test_a_ratio_that_cannot_be_met_is_refused_with_one_that_can(shape, monkeypatch):
    choose_among(1, monkeypatch)
    picture = LEAVES[: shape[0], : shape[1]]
    with pytest.raises(texjax.InputError, match="smallest") as refusal:
        texjax.compress(KEY, picture, ratio=1e-4)
    least = float(re.search(r"is ([\d.]+), or", str(refusal.value))[1])
    assert len(texjax.compress(KEY, picture, ratio=least).data) <= least * picture.size
    with pytest.raises(texjax.InputError, match="smallest"):
        texjax.compress(KEY, picture, ratio=0.97 * least)


@pytest.mark.long
def test_a_picture_of_format_1_opens_even_in_64_bit_mode(x64):
    """It is LEAVES with a disc, at 0.012."""
    picture = texjax.decompress(STORED["picture"])
    assert picture.dtype == np.float32
    np.testing.assert_allclose(picture[70, 180], [0.1, 0.3, 0.9], atol=0.05)
    assert sharpness(picture) == pytest.approx(sharpness(LEAVES), rel=0.2)


def test_a_clip_of_format_1_opens():
    """It is `swaying(4, 64)`, at 0.1."""
    clip = texjax.decompress(STORED["clip"])
    assert clip.rate == 12
    assert abs(np.float32(clip.frames) - swaying(4, 64)).mean() < 4


@pytest.mark.parametrize(
    ("spoil", "named"),
    [
        (lambda data: b"", "not a .texjax file"),
        (lambda data: data[:20], "cut short"),
        (lambda data: data[:-9], "cut short"),
        (lambda data: data + b"\0", "checksum"),
        (lambda data: data[:99] + bytes([data[99] ^ 1]) + data[100:], "checksum"),
        (lambda data: data[:6] + b"\2" + data[7:], "version 2.*Upgrade"),
        (lambda data: signed(data[:8] + b"\xff" * 4 + data[12:-4]), "65535x65535"),
        (lambda data: signed(data[:8] + b"\0\x20" * 2 + data[12:-4]), "damaged"),
    ],
)
def test_a_bad_file_is_refused_by_name(spoil, named):
    with pytest.raises(texjax.InputError, match=f"a.texjax.*{named}"):
        texjax.decompress(spoil(STORED["picture"]), name="a.texjax")


@pytest.mark.parametrize("kind", STORED)
def test_altered_bytes_with_a_right_checksum_are_refused_or_decoded_in_little_memory(
    kind, monkeypatch
):
    monkeypatch.setattr(codec, "_fill", lambda *_: None)
    random, opened = np.random.default_rng(0), 0
    tracemalloc.start()
    for trial in range(600):
        body = np.frombuffer(STORED[kind][:-4], np.uint8).copy()
        body[random.integers(100 if trial % 2 else len(body), size=2)] = random.integers(
            256, size=2
        )
        with contextlib.suppress(texjax.InputError):
            texjax.decompress(signed(body))
            opened += 1
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert 0 < opened < 600
    assert peak < 50e6


@pytest.mark.long
def test_a_texture_too_busy_for_its_budget_is_refused_but_at_the_ratio_named_is_sharp(monkeypatch):
    choose_among(1, monkeypatch)
    noise = np.float32(np.random.default_rng(0).random((256, 256, 1)) > 0.5)
    with pytest.raises(texjax.InputError, match="would be blurred") as refusal:
        texjax.compress(KEY, noise, ratio=0.01)
    least = float(re.search(r"is ([\d.]+), or", str(refusal.value))[1])
    made = texjax.compress(KEY, noise, ratio=least)
    assert len(made.data) <= least * noise.size < 0.03 * noise.size
    assert sharpness(texjax.decompress(made.data)) > 0.85 * sharpness(noise)

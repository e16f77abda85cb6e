"""Ranges, normal maps, alpha as data and memory, at the front doors. Sizes are those of others."""

import re
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import tifffile
from numpy.testing import assert_allclose, assert_array_equal
from scipy import ndimage

import texjax
from tests import quick
from tests.cli.in_process import run
from tests.end_to_end import without_flow  # noqa: F401
from tests.pictures import example
from texjax.inputs import memory
from texjax.inputs.materials import MaterialOptions
from texjax.inputs.memory import explaining_memory
from texjax.inputs.normal_maps import KINDS, find_normals
from texjax.inputs.requests import Options, check_request
from texjax.inputs.working import to_working
from texjax.ops.pyramid import resize
from texjax.retouching import inpainting
from texjax.synthesis import resizing
from texjax.synthesis.exemplars import prepare

KEY, SHAPE = jax.random.key(0), (333, 400)
LEAVES = example("leaves")[:256, :256]
HEIGHT = ndimage.gaussian_filter(LEAVES[..., 0], 2)
HEIGHT = ((HEIGHT - HEIGHT.min()) / np.ptp(HEIGHT))[..., None]
_DOWN, _RIGHT = np.gradient(8 * HEIGHT[..., 0])
VECTORS = np.dstack([-_RIGHT, _DOWN, np.ones_like(_DOWN)])
VECTORS /= np.linalg.norm(VECTORS, axis=-1, keepdims=True)
NORMALS, ZERO = VECTORS / 2 + 0.5, np.zeros_like(HEIGHT)
PACKED = np.dstack([NORMALS[..., :2], 0.6 + 0.4 * HEIGHT, HEIGHT])
SWIZZLED = np.dstack([ZERO + 1, NORMALS[..., 1], ZERO, NORMALS[..., 0]])
Y, X = np.indices((256, 256))
HOLE = (abs(Y - 100) < 5) & (abs(X - 100) < 5)


@pytest.fixture(autouse=True)
def _in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def test_a_map_in_any_range_is_the_same_map_in_that_range():
    ranges = {"metres": (120, 30), "signed": (-0.5, 1), "faint": (1e-6, 1e-6)}
    maps = {name: low + span * HEIGHT for name, (low, span) in ranges.items()} | {"unit": HEIGHT}
    made = quick.synthesize(KEY, texjax.Material(LEAVES, maps), SHAPE).maps
    for name, (low, span) in ranges.items():
        assert_allclose((made[name] - low) / span, made["unit"], atol=1e-3)


def test_hdr_colour_keeps_its_highlights_and_its_shadows():
    hdr = LEAVES**2 * np.where((Y % 32 < 4) & (X % 32 < 4), 500, 1)[..., None].astype(np.float32)
    made = np.asarray(quick.synthesize(KEY, hdr, SHAPE))
    shares = [0.1, 0.5, 0.9, 0.995]
    assert_allclose(np.quantile(made, shares), np.quantile(hdr, shares), rtol=0.3)
    assert made.max() <= hdr.max() * 1.001


@pytest.mark.long
@pytest.mark.parametrize("command", ["seamless", "inpaint --mask mask.png"])
def test_retouching_keeps_ranges_dpi_and_every_other_pixel_exactly(command):
    tifffile.imwrite("in.tif", 40 * LEAVES**3, photometric="rgb", resolution=(300, 300))
    texjax.write_image("h.exr", 120 + 30 * HEIGHT)
    texjax.write_image("mask.png", HOLE)
    run(f"{command} in.tif --maps h.exr -o out.tif")
    kept = ~HOLE if "mask" in command else (abs(Y - 127.5) < 96) & (abs(X - 127.5) < 96)
    for source, result in ("in.tif", "out.tif"), ("h.exr", "out-h.tif"):
        before, after = texjax.read_image(source), texjax.read_image(result)
        assert_array_equal(after[kept], before[kept])
        assert (after != before).any()
        assert abs(after[~kept].mean() - before[~kept].mean()) < before.std()
    assert texjax.read_metadata("out.tif").dpi == (300, 300)


def test_evening_the_light_keeps_a_range():
    even = texjax.even_light(120 + 30 * HEIGHT)
    assert_allclose(even, 120 + 30 * texjax.even_light(HEIGHT), atol=1e-3)


@pytest.mark.parametrize(
    ("name", "picture", "kind"),
    [
        ("a", NORMALS, "xyz"),
        ("a", np.dstack([NORMALS, HEIGHT]), "xyz"),
        ("a", NORMALS[..., :2], "xy"),
        ("a", np.dstack([NORMALS[..., :2], ZERO]), "xy"),
        ("a", np.dstack([NORMALS[..., :2], ZERO + 1]), "xy"),
        ("a", PACKED, "xy"),
        ("a", PACKED[..., :3], "xy"),
        ("a", np.dstack([NORMALS[..., :2], 0.95 + 0.05 * HEIGHT]), "xy"),
        ("a", np.dstack([0.4 + NORMALS[..., :2] / 5, 0.97 + 0.03 * HEIGHT]), "xy"),
        ("a", SWIZZLED, "dxt5nm"),
        ("height_normalized", HEIGHT.repeat(3, axis=2), "data"),
        ("normal", (0.5 + HEIGHT - HEIGHT.mean()).clip(0, 1).repeat(3, axis=2), "data"),
        ("wall_nrm", LEAVES, "data"),
        ("normal", HEIGHT, "data"),
        ("orm", np.dstack([NORMALS[..., 0], NORMALS[::-1, :, 0], ZERO]), "data"),
        ("wall_n", np.dstack([NORMALS[..., 0], NORMALS[::-1, :, 0], ZERO]), "xy"),
    ],
)
def test_a_map_is_known_by_its_content_and_its_name_only_settles_a_doubt(name, picture, kind):
    assert find_normals(f"normals/{name}.png", picture) == KINDS[kind]


@pytest.mark.parametrize(
    "values", [(10 / 255, 230 / 255, 231 / 255), (3, 70_001, -2), (0.1, 5.3, 7)]
)
@pytest.mark.parametrize("options", [{"tile": True}, {"scale": 0.7}])
def test_labels_keep_their_values_when_stretched_or_resized(values, options):
    rows = LEAVES / 8 + np.float32(0.4 + 0.4 * np.sin(2 * np.pi * Y / 23.7))[..., None]
    labels = np.take(np.float32(values), (Y // 30 + X // 50) % 3)[::2, ::2, None]
    material = texjax.Material(rows, {"labels": labels, "height": HEIGHT[::2, ::2]})
    prepared = prepare(material, check_request(material, SHAPE, Options(**options)))
    _, maps = prepared.working.restore(rows, prepared.maps)
    assert_array_equal(np.unique(maps["labels"]), np.unique(labels))
    assert len(np.unique(maps["height"])) > len(np.unique(HEIGHT[::2, ::2]))


def test_a_cut_outs_clear_pixels_take_its_colour_so_that_no_black_can_show():
    alpha = (4 * HEIGHT - 1.5).clip(0, 1)
    picture = np.dstack([np.float32([[[0.2, 0.6, 0.1]]]) * (alpha > 0), alpha])
    options = Options(material=MaterialOptions("data"))
    prepared = prepare(picture, check_request(picture, SHAPE, options))
    colour, _ = prepared.working.restore(prepared.exemplar.pixels, prepared.maps)
    assert_allclose(colour[..., 1], 0.6, atol=0.01)


def test_grey_that_is_saved_as_rgb_stays_grey_under_a_neural_method():
    options = Options(texjax.make_method("gram"))
    for picture, grey in (HEIGHT.repeat(3, 2), True), (LEAVES, False):
        prepared = prepare(picture, check_request(picture, SHAPE, options))
        assert (np.ptp(prepared.finish((jnp.asarray(LEAVES), None)), axis=-1).max() == 0) == grey


def test_signed_normals_are_known_too():
    working = to_working([LEAVES], {"a": VECTORS}, MaterialOptions())
    assert working.normals["a"] == KINDS["xyz"]
    assert_allclose(working.maps["a"], NORMALS, atol=1e-6)


@pytest.mark.long
def test_packed_normals_turn_as_whole_ones_do_and_their_other_channels_are_carried():
    maps = {"whole": NORMALS, "packed": PACKED, "swizzled": SWIZZLED, "overruled": PACKED}
    material, kinds = texjax.Material(LEAVES, maps), {"overruled": "data", "whole": "xy"}
    made = quick.synthesize(KEY, material, SHAPE, flips=True, map_kinds=kinds).maps
    assert_allclose(made["packed"][..., :2], made["whole"][..., :2], atol=1e-4)
    assert_allclose(made["swizzled"][..., [3, 1]], made["whole"][..., :2], atol=1e-4)
    assert_allclose(made["packed"][..., 2:], made["overruled"][..., 2:], atol=1e-4)
    assert abs(made["packed"] - made["overruled"])[..., :2].mean() > 0.02
    assert_array_equal(made["swizzled"][..., 2], 0)


@pytest.mark.long
def test_the_command_says_what_each_map_is_taken_for_and_can_be_overruled(caplog):
    texjax.write_image("in.png", LEAVES)
    texjax.write_image("a.png", np.dstack([NORMALS[..., :2], ZERO]))
    texjax.write_image("normal.png", LEAVES)
    texjax.write_image("b.png", 0.5 + 0.95 * (NORMALS - 0.5))
    maps = "--maps a.png --maps normal.png --maps b.png"
    run(f"synth in.png -o o.png --size 400x333 --preset fast {maps} --map-kind b.png=data")
    first, second = caplog.messages
    assert first.startswith("a.png is taken for normals, with x and y in its first two")
    assert second.startswith("normal.png doesn't look like normals")
    assert "--map-kind normal.png=xyz" in second
    assert_array_equal(texjax.read_image("o-a.png")[..., 2], 0)
    lengths = np.linalg.norm(2 * texjax.read_image("o-b.png") - 1, axis=-1)
    assert np.median(lengths) == pytest.approx(0.95, abs=0.01)
    for wrong, named in ("c.png=xy", "c.png"), ("a.png=up", "dxt5nm"), ("a.png=dxt5nm", "channels"):
        with pytest.raises(texjax.InputError, match=named):
            run(f"synth in.png -o o.png {maps} --map-kind {wrong}")


def test_data_in_alpha_goes_as_a_map_would_and_leaves_the_colour_alone():
    made = quick.synthesize(KEY, np.dstack([LEAVES, HEIGHT / 3]), SHAPE, alpha="data")
    colour, maps = quick.synthesize(KEY, texjax.Material(LEAVES, {"a": HEIGHT / 3}), SHAPE)
    assert_array_equal(made, np.dstack([colour, maps["a"]]))


def test_a_cut_outs_wires_join_though_its_colour_does_not_show_them():
    wires = ((X + Y) % 32 < 5) | ((X - Y) % 32 < 5)
    fence = np.dstack([np.full((256, 256, 3), 0.7), wires]).astype(np.float32)
    made = np.asarray(quick.synthesize(KEY, fence, SHAPE, alpha="data"))
    assert made[..., 3].mean() == pytest.approx(wires.mean(), abs=0.02)
    assert_allclose(made[..., :3], 0.7, atol=1e-4)
    holes = np.bincount(ndimage.label(made[..., 3] < 0.5)[0].ravel())[1:]
    assert holes.max() < 1.3 * np.bincount(ndimage.label(~wires)[0].ravel())[1:].max()


@pytest.mark.parametrize("command", ["synth", "seamless", "inpaint"])
@pytest.mark.parametrize("alpha", [HEIGHT / 3, 0.9 * (X % 16 < 8)], ids=["faint", "bars"])
def test_an_alpha_that_cannot_be_transparency_is_refused_with_the_flag(command, alpha):
    texjax.write_image("in.png", np.dstack([LEAVES, alpha]))
    with pytest.raises(texjax.InputError, match=r"^in\.png .*--alpha data"):
        run(f"{command} in.png -o out.png")


@pytest.mark.parametrize("shape", [(37, 50), (300, 290)])
def test_a_large_picture_is_resized_in_bands_as_a_small_one_is_whole(shape, monkeypatch):
    monkeypatch.setattr(resizing, "_LARGE", 0)
    monkeypatch.setattr(resizing, "_BAND", 9000)
    made = resizing.at_size(LEAVES, shape)
    assert isinstance(made, np.ndarray)
    assert_allclose(made, resize(jnp.asarray(LEAVES), shape).clip(0, 1), atol=1e-4)


@pytest.mark.parametrize(
    "line", ["synth leaves --scale 50", "synth leaves --size 16K", "extend leaves --size 8K"]
)
def test_work_that_cannot_fit_is_refused_before_it_starts(line, monkeypatch):
    monkeypatch.setattr(memory, "free_memory", lambda: 4e9)
    monkeypatch.setattr("texjax.io.programs.ProgramStore.__call__", None)
    with pytest.raises(texjax.InputError, match=r"needs about [\d.]+ GB of memory, and 4\.0 GB"):
        run(f"{line} -o out.png")


def test_a_deep_hole_in_a_large_photo_is_refused_and_a_small_one_is_not(monkeypatch):
    monkeypatch.setattr(memory, "free_memory", lambda: 1e9)
    photo, hole = np.broadcast_to(np.float32(0.5), (2560, 2560, 3)), np.zeros((2560, 2560), bool)
    hole[:9, :9] = True
    inpainting._check_memory(texjax.Material(photo, {}), hole)
    hole[500:1500, 500:1500] = True
    with pytest.raises(texjax.InputError, match="filling this hole in 2560x2560 needs about"):
        quick.inpaint(KEY, photo, hole)


def test_a_containers_limit_counts_as_the_memory_that_is_free(tmp_path, monkeypatch):
    if not Path("/proc/self/cgroup").exists():
        pytest.skip("only Linux has control groups")
    (tmp_path / "memory").mkdir()
    for name in "memory.max", "memory/memory.limit_in_bytes":
        (tmp_path / name).write_text("1000\n")
    monkeypatch.setattr(memory, "_CONTROL_GROUPS", tmp_path)
    assert memory.free_memory() < 1000


@pytest.mark.parametrize(
    "error",
    [MemoryError(), jax.errors.JaxRuntimeError("INTERNAL: Out of memory allocating 9 bytes.")],
)
def test_whatever_still_runs_out_gets_one_message(error):
    with pytest.raises(texjax.InputError, match="ran out of memory"), explaining_memory("Less."):
        raise error


def test_an_exemplar_in_which_no_block_quite_fits_is_refused():
    def prepared(gap):
        picture = np.dstack([LEAVES, (X % gap > 0) & (Y % gap > 0)]).astype(np.float32)
        return prepare(picture, check_request(picture, SHAPE, Options()))

    with pytest.raises(texjax.InputError, match="opaque square of about") as refusal:
        prepared(20)
    room = int(re.search(r"about (\d+)", str(refusal.value))[1])
    assert prepared(room + 2).exemplar.shape == (256, 256)
    with pytest.raises(texjax.InputError, match="too transparent"):
        prepared(room - 3)

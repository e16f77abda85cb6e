from functools import partial

import jax
import numpy as np
import pytest
from hypothesis import given, settings, strategies as st
from scipy import ndimage

import texjax
from tests import quick
from tests.pictures import example, seam, smooth_map, steepness
from tests.retouching.reports import Reports
from texjax.inputs.masks import check_inpaint
from texjax.inputs.materials import MaterialOptions
from texjax.ops.driver import Driver
from texjax.retouching import borders, holes, inpainting

KEY = jax.random.key(0)
LEAVES = example("leaves")[:256, :256]
Y, X = np.indices((256, 256))
DISC = np.hypot(Y - 120, X - 130) < 40
SEEDED = {"deadline": None, "derandomize": True, "database": None}


def hole_in(image, mask, invert_mask=False, grow=0):
    options = {"grow": grow, "method": "patch", "steps": None, "backbone": None}
    return check_inpaint(
        image, mask, invert_mask=invert_mask, material=MaterialOptions(), **options
    )


def blobs(seed, shape):
    noise = np.random.default_rng(seed).normal(size=shape)
    smooth = ndimage.gaussian_filter(noise, 1 + seed % 12)
    return smooth > np.quantile(smooth, 0.93)


def test_a_fill_is_as_sharp_as_its_surroundings():
    squares = np.sum(np.square(np.gradient(quick.inpaint(KEY, LEAVES, DISC), axis=(0, 1))), (0, 3))
    around = ndimage.binary_dilation(DISC, iterations=30) & ~DISC
    assert 0.85 < np.sqrt(squares[DISC].mean() / squares[around].mean()) < 1.15


def test_lines_go_on_through_a_hole_and_so_does_their_map():
    lines = ((Y + X // 3) % 31 < 4) | (X % 43 < 3)
    photo = np.float32(np.where(lines[..., None], 0.9, 0.2) + LEAVES / 10)
    colour, maps = quick.inpaint(KEY, texjax.Material(photo, {"height": 1 - photo[..., :1]}), DISC)
    assert np.mean((colour[..., 0] > 0.6) == lines, where=DISC) > 0.97
    assert np.mean((maps["height"][..., 0] < 0.4) == lines, where=DISC) > 0.97


def test_nothing_outside_a_hole_changes_and_nothing_under_it_leaks_in(monkeypatch):
    monkeypatch.setattr(holes, "_TRIES", 2)
    photo, hole = LEAVES[:253, :247], np.hypot(Y - 20, X - 30)[:253, :247] < 3
    hole[-28:, -30:] = True
    result = quick.inpaint(KEY, photo, hole, progress=(reports := Reports()))
    np.testing.assert_array_equal(result[~hole], photo[~hole])
    stained = np.where(hole[..., None], np.float32(1), photo)
    np.testing.assert_array_equal(result, quick.inpaint(KEY, stained, hole))
    assert abs(result[hole].mean() - photo[~hole].mean()) < 0.15
    assert reports.rise_to_one()


def test_a_hole_in_a_large_photo_is_filled_from_a_crop_around_it():
    hole = np.pad(DISC, 700)
    ((crop, part, _),) = inpainting._parts(hole)
    assert part.sum() == hole[crop].sum() == DISC.sum()
    assert max(part.shape) < 400


def test_a_mask_that_leaves_no_room_for_a_block_is_still_filled():
    photo, hole = LEAVES[:100, :100], (Y + X)[:100, :100] % 2 == 0
    assert abs(quick.inpaint(KEY, photo, hole) - photo).mean() < 0.05


@settings(max_examples=30, **SEEDED)
@given(st.integers(0, 99), st.tuples(*[st.integers(16, 700)] * 2))
def test_the_parts_of_a_hole_cover_it_once(seed, shape):
    hole, times = blobs(seed, shape), np.zeros(shape, int)
    for crop, part, _ in inpainting._parts(hole):
        times[crop] += part
    np.testing.assert_array_equal(times, hole)


def test_a_photo_with_a_part_erased_marks_that_part_as_a_mask():
    erased = np.dstack([LEAVES, np.float32(~DISC)])
    np.testing.assert_array_equal(hole_in(LEAVES, erased), DISC)


def test_every_way_of_marking_a_hole_marks_the_same_one(tmp_path):
    white = np.float32(DISC)[..., None]
    texjax.write_image(tmp_path / "mask.jpg", 1 - white)
    masks = [DISC, np.uint8(DISC), 0.4 * white, white * [1, 0, 0], white * [0, 0, 0, 1]]
    holes = [hole_in(LEAVES, mask) for mask in masks]
    holes.append(hole_in(LEAVES, texjax.read_image(tmp_path / "mask.jpg"), invert_mask=True))
    holes.append(hole_in(np.dstack([LEAVES, 1 - white / 4]), None))
    for hole in holes:
        np.testing.assert_array_equal(hole, DISC)
    larger = hole_in(LEAVES, DISC[::2, ::2])
    assert larger[ndimage.binary_erosion(DISC)].all()
    assert larger.sum() < 1.15 * DISC.sum()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"mask": None}, "no transparent part"),
        ({"mask": np.ones((8, 8))}, "white everywhere, so nothing is left to copy"),
        ({"mask": np.zeros((8, 8))}, "black everywhere, so nothing is left to fill"),
        ({"mask": DISC[:200]}, "256x200"),
        ({"mask": None, "invert_mask": True}, "no mask"),
        ({"method": "gram"}, "patch, guided"),
        ({"steps": 3}, "no steps"),
        ({"preset": "paper"}, "fast, best"),
        ({"preset": "best", "method": "guided"}, "only the patch method"),
    ],
)
def test_a_mistake_is_refused_with_the_way_out(options, message):
    with pytest.raises(texjax.InputError, match=message):
        quick.inpaint(KEY, LEAVES, **{"mask": DISC} | options)


@pytest.mark.long
def test_guided_changes_the_fill_and_nothing_else(vgg, monkeypatch):
    monkeypatch.setattr(holes, "_TRIES", 1)
    photo, hole = LEAVES[:160, :160], DISC[40:200, 40:200]
    result = quick.inpaint(KEY, photo, hole, method="guided", backbone=vgg, steps=2)
    np.testing.assert_array_equal(result[~hole], photo[~hole])
    assert 0.005 < abs(result - quick.inpaint(KEY, photo, hole))[hole].mean() < 0.1


def test_the_pieces_of_a_border_cover_its_seam_once_and_stay_inside_it():
    for shape in (600, 800), (90, 2001), (307, 308):
        gaps, holes = np.zeros((2, *shape), int)
        for piece, _ in borders._border_pieces(shape, 40, 307, None, Driver()):
            gaps[piece.crop] += piece.gap
            holes[piece.crop] += piece.hole
            assert piece.hole[piece.gap].all()
        seam = np.pad(np.zeros(np.subtract(shape, 2)), 1, constant_values=1)
        np.testing.assert_array_equal(gaps, seam)
        assert not holes[40:-40, 40:-40].any()


@pytest.mark.long
def test_a_photo_too_large_for_one_piece_tiles_all_the_same(monkeypatch):
    monkeypatch.setattr(borders, "_WHOLE", 0)
    monkeypatch.setattr(borders, "_PIECE", 192)
    material, reports = texjax.Material(LEAVES, {"h": LEAVES[..., 1:2]}), Reports()
    tile, maps = quick.seamless(KEY, material, progress=reports)
    assert max(seam(tile), seam(maps["h"])) < 1.5 < 2 < seam(LEAVES)
    np.testing.assert_array_equal(tile[32:-32, 32:-32], LEAVES[32:-32, 32:-32])
    assert reports.rise_to_one()


def test_seamless_changes_only_the_border_and_the_result_tiles():
    photo = LEAVES[:250, :243]
    result = quick.seamless(KEY, photo)
    np.testing.assert_array_equal(result[31:-31, 31:-31], photo[31:-31, 31:-31])
    assert seam(result) < 1.4 < 2 < seam(photo)


@pytest.mark.parametrize("retouch", [quick.seamless, partial(quick.inpaint, mask=DISC)])
def test_a_smooth_map_is_levelled_and_a_mask_keeps_its_values(retouch):
    smooth, photo = smooth_map((256, 256)), LEAVES
    material = texjax.Material(photo, {"rough": smooth, "metal": np.float32(smooth > 0.5)})
    colour, maps = retouch(KEY, material)
    np.testing.assert_array_equal(colour, retouch(KEY, photo))
    assert steepness(maps["rough"], retouch is quick.seamless) < 1.3 * steepness(smooth)
    assert maps["rough"].std() > 0.8 * smooth.std()
    assert set(np.unique(maps["metal"])) == {0, 1}


@pytest.mark.long
def test_a_hole_in_shadow_is_filled_with_shadow(monkeypatch):
    monkeypatch.setattr(holes, "_TRIES", 1)
    light = 0.12 + 0.88 * np.clip(abs(X - 128) / 40 - 1, 0, 1)
    photo, band = np.float32(LEAVES * light[..., None]), abs(X - 128) < 22
    result = quick.inpaint(KEY, photo, band)
    for measure in np.mean, np.std:
        assert 0.7 < measure(result[band]) / measure(photo[band]) < 1.4


def test_grow_widens_a_hole_evenly():
    wider = hole_in(LEAVES, DISC, grow=10)
    assert np.mean(wider != (np.hypot(Y - 120, X - 130) < 50)) < 0.002
    with pytest.raises(texjax.InputError, match="Grow it less"):
        hole_in(LEAVES, DISC, grow=200)


def test_specks_and_a_scratch_are_filled_with_their_lines_and_need_no_quilting(monkeypatch):
    monkeypatch.delattr("texjax.retouching.holes.fill_gap")
    lines = ((Y + X // 3) % 31 < 4) | (X % 43 < 3)
    photo = np.float32(np.where(lines[..., None], 0.8, 0.2) + LEAVES / 10 + Y[..., None] / 3000)
    centres = np.random.default_rng(0).random(lines.shape) < 0.001
    hole = ndimage.binary_dilation(centres, iterations=3) | (abs(Y - 0.4 * X - 60) < 2)
    material = texjax.Material(photo, {"metal": np.float32(lines[..., None])})
    colour, maps = quick.inpaint(KEY, material, hole)
    np.testing.assert_array_equal(colour[~hole], photo[~hole])
    assert np.mean((colour[..., 0] > 0.6) == lines, where=hole) > 0.98
    assert np.mean(maps["metal"][..., 0] == lines, where=hole) > 0.98
    stained = np.where(hole[..., None], np.float32(1), photo)
    np.testing.assert_array_equal(quick.inpaint(KEY, stained, hole), colour)
    assert (quick.inpaint(jax.random.key(1), photo, hole) != colour).any()


def test_a_speck_takes_the_tone_of_its_own_rim():
    """It lies in a small bright spot, so there is nothing of its own tone to copy."""
    distances = np.hypot(Y - 44, X - 47)
    photo, speck = np.float32(0.3 + 0.2 * (distances[..., None] < 8)), distances < 4
    assert abs(quick.inpaint(KEY, photo, speck) - photo).max() < 0.01


def test_tensors_in_64_bit_mode_give_float32_and_normals_stay_of_unit_length(x64):
    import torch

    vectors = np.dstack([LEAVES[..., :2] - 0.5, np.ones_like(X)])
    normals = vectors / np.linalg.norm(vectors, axis=-1, keepdims=True) / 2 + 0.5
    colour, normals = (torch.tensor(np.float64(x), requires_grad=True) for x in (LEAVES, normals))
    material, kinds = texjax.Material(colour, {"n": normals}), {"n": "xyz"}
    filled = quick.inpaint(KEY, material, torch.tensor(X == 20), map_kinds=kinds)
    cut = texjax.rectify(material, [(20, 5), (95, 20), (80, 95), (5, 80)], map_kinds=kinds)
    for picture, maps in filled, cut:
        assert picture.dtype == maps["n"].dtype == np.float32
        np.testing.assert_allclose(np.linalg.norm(2 * maps["n"] - 1, axis=-1), 1, atol=1e-5)
    assert texjax.even_light(colour).dtype == np.float32


@pytest.mark.long
def test_extend_changes_no_pixel_and_keeps_a_sky_above_its_ground():
    photo = np.float32(np.where(Y[..., None] < 100, [0.4, 0.6, 0.9] + LEAVES / 20, LEAVES))
    material = texjax.Material(photo, {"height": 120 + 30 * photo[..., 2:]})
    colour, maps = texjax.extend(KEY, material, (330, 500), at=(30, 50), preset="fast")
    np.testing.assert_array_equal(colour[50:306, 30:286], photo)
    np.testing.assert_array_equal(maps["height"][50:306, 30:286], material.maps["height"])
    for sky in colour[..., 2] > 0.75, maps["height"][..., 0] > 142.5:
        assert sky[:135].mean() > 0.995
        assert sky[165:].mean() < 0.005
    steps = abs(np.diff(colour[165:306], axis=1)).mean((0, 2))
    assert steps[285] < 1.5 * steps[30:285].mean()
    assert 0.85 < steps[286:].mean() / steps[30:285].mean() < 1.15


@pytest.mark.parametrize(
    "make",
    [
        quick.seamless,
        partial(quick.inpaint, mask=DISC | (X == 20)),
        pytest.param(
            partial(texjax.extend, shape=(330, 500), preset="fast"), marks=pytest.mark.long
        ),
        pytest.param(
            partial(quick.synthesize, shape=(90, 70), tile=True, scale=0.3, rotations=3),
            marks=pytest.mark.long,
        ),
    ],
)
def test_pixel_art_keeps_its_few_colours(make):
    palette = np.random.default_rng(0).uniform(0.1, 1, (5, 3)).astype(np.float32)
    grey = LEAVES.mean(-1)
    art = palette[np.digitize(grey, np.quantile(grey, [0.2, 0.4, 0.6, 0.8]))]
    result = np.asarray(make(KEY, art, keep_colours=True))
    np.testing.assert_array_equal(
        np.unique(result.reshape(-1, 3), axis=0), np.unique(palette, axis=0)
    )


SPOTS = sum(n * (np.hypot(Y - 60 * n, X - 50 * n) < 12) for n in (1, 2, 3))
INKS = np.float32([[0, 0, 0, 0], [0, 0, 0, 1], [0, 0, 1, 1], [1, 0, 0, 1]])


@pytest.mark.parametrize(
    ("mask", "inverted"),
    [
        (np.uint8(SPOTS), False),
        (np.uint16(np.take([0, 1, 2, 900], SPOTS)), False),
        (SPOTS / 3 + np.random.default_rng(0).random(SPOTS.shape) / 100 - 0.005 * SPOTS, False),
        (INKS[SPOTS], False),
        (
            INKS[3] * np.take([0, 0.1, 0.4, 0.4], SPOTS)[..., None] ** np.float32([[[0, 0, 0, 1]]]),
            False,
        ),
        (np.where(SPOTS[..., None], INKS[SPOTS, :3], 1), True),
    ],
    ids=["numbers", "deep numbers", "noisy greys", "colours on clear", "faint", "colours on white"],
)
def test_a_mask_may_mark_in_several_colours_numbers_or_strengths(mask, inverted):
    hole = hole_in(LEAVES, mask, inverted)
    assert not (hole & (SPOTS == 0)).any()
    assert all(hole[number == SPOTS].mean() > 0.97 for number in (1, 2, 3))


def test_voids_are_filled_under_the_mask_and_elsewhere_stay():
    heights, speck = 600 + 300 * smooth_map((96, 96)), np.hypot(Y - 40, X - 40)[:96, :96] < 4
    voided = np.where(speck[..., None] | (X[:96, :96, None] > 70), np.nan, heights)
    result = quick.inpaint(KEY, voided, speck)
    np.testing.assert_array_equal(result[~speck], np.float32(voided[~speck]))
    np.testing.assert_allclose(result[speck], heights[speck], atol=8)
    unmasked = quick.inpaint(KEY, np.where(speck[..., None], np.nan, heights))
    np.testing.assert_allclose(unmasked, heights, atol=8)


def test_a_bar_across_a_decals_edge_is_clear_beyond_it():
    decal, bar = np.dstack([LEAVES, DISC]), (abs(Y - 120) < 5) & (X > 140) & (X < 220)
    result = quick.inpaint(KEY, np.where(bar[..., None], 1, decal), bar)
    assert np.mean((result[..., 3] > 0.5) != DISC, where=bar) < 0.03


@pytest.mark.parametrize(
    "hole", [np.hypot(Y - 99, (X + 128) % 256 - 128) < 6, (Y == 30) | (X == 70)]
)
def test_a_hole_across_a_tiles_edge_is_filled_as_one(hole):
    noise = np.random.default_rng(0).normal(size=(256, 256, 1))
    tile = np.float32(0.5 + 2 * ndimage.gaussian_filter(noise, (5, 5, 0), mode="wrap"))
    views = list(inpainting._views(hole, inpainting._wraps(tile, hole, False)))
    np.testing.assert_array_equal(sum(np.roll(x, -shift, (0, 1)) for shift, x in views), hole)
    assert not any(part[[0, -1]].any() or part[:, [0, -1]].any() for _, part in views)
    assert seam(quick.inpaint(KEY, tile, hole, tile=True)) < 1.3 * seam(tile)
    assert not inpainting._wraps(LEAVES, hole, False).any()


def test_a_fill_keeps_within_the_hues_that_the_photo_has():
    known = LEAVES.reshape(-1, 3)
    colours = np.float32([*known[:99], [0.2, 0.3, 0.7]])
    *same, blue = holes._within_hues(colours, known)
    np.testing.assert_allclose(same, colours[:99], atol=0.02)
    assert blue[2] - blue[0] <= (known[:, 2] - known[:, 0]).max()
    assert blue.mean() == pytest.approx(0.4)

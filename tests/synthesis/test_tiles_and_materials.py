"""Tiling, maps and several exemplars by the patch method, at sizes that share their programs."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings, strategies as st

import texjax
from tests import quick
from tests.pictures import example, seam, smooth_map, steepness
from texjax.images import normals
from texjax.images.augmentation import augment, choose_transforms
from texjax.images.lattice import fit_lattice

KEY = jax.random.key(0)
LEAVES = example("leaves")[:256, :256]
Y, X = np.indices((256, 256, 1))[:2]
BRICKS = np.float32(
    np.where((Y % 19 < 3) | ((X + Y // 19 % 2 * 23) % 46 < 3), 0.9, [0.7, 0.3, 0.2]) - LEAVES / 10
)


def normal_map(height, sign):
    """`sign` is 1 for DirectX and −1 for OpenGL."""
    down, right = np.gradient(height)
    vectors = np.stack([-right, -sign * down, np.ones_like(height)], axis=-1)
    return np.float32(vectors / np.linalg.norm(vectors, axis=-1, keepdims=True) / 2 + 0.5)


@settings(max_examples=3, deadline=None, derandomize=True, database=None)
@given(st.tuples(*[st.integers(131, 511)] * 2))
@pytest.mark.long
def test_a_tile_of_any_size_has_no_seam(shape):
    tile = np.asarray(quick.synthesize(KEY, LEAVES, shape, tile=True))
    assert tile.shape == (*shape, 3)
    assert seam(tile) < 1.5 < 2 < seam(tile[9:, 9:])


@pytest.mark.long
def test_bricks_close_on_a_whole_number_of_straight_rows_and_bring_their_map():
    material = texjax.Material(BRICKS, {"blue": BRICKS[..., 2:]})
    tile, maps = quick.synthesize(KEY, material, (333, 400), tile=True)
    mortar = np.tile(tile[..., 2] > 0.5, (2, 2)).mean(axis=1) > 0.5
    gaps = np.diff(np.flatnonzero(mortar[1:] & ~mortar[:-1]))
    assert (len(gaps), gaps.min() >= 17, gaps.max() <= 20) == (35, True, True)
    assert abs(maps["blue"] - tile[..., 2:]).mean() < 0.005


def test_only_a_regular_pattern_is_stretched():
    def stretch(exemplar):
        return fit_lattice(jnp.asarray(exemplar), jnp.ones((256, 256), bool), (333, 400))[0]

    np.testing.assert_array_equal(stretch(LEAVES), np.eye(2))
    sky = np.float32(0.9 - Y / 900 + 0 * LEAVES)
    scene = np.where(Y < 80 + X / 15, sky, np.where(Y < 170, LEAVES / 4, LEAVES + 0.3))
    np.testing.assert_array_equal(stretch(scene), np.eye(2))
    np.testing.assert_array_equal(stretch(np.zeros_like(LEAVES)), np.eye(2))
    np.testing.assert_allclose(stretch(BRICKS), np.diag([18 * 19 / 333, 9 * 46 / 400]), atol=0.004)


def test_a_tile_of_uneven_rows_closes_on_whole_rows_and_not_on_half_of_one():
    bricks = jnp.asarray(example("bricks")[:256, :256])  # whose rows are 36 pixels high
    lattice = fit_lattice(bricks, jnp.ones((256, 256), bool), (333, 400))[1]
    np.testing.assert_allclose(abs(333 * lattice.sinusoids.frequencies[0]), [9, 0], atol=1e-3)


def test_maps_come_along_to_the_pixel_at_any_resolution_and_leave_the_colour_as_it_was():
    maps = {"same": LEAVES, "large": np.kron(LEAVES, np.ones((2, 2, 1), np.float32))}
    maps["bumps"] = normal_map(5 * LEAVES[..., 0], -1)
    colour, made = quick.synthesize(KEY, texjax.Material(LEAVES, maps), (333, 400))
    np.testing.assert_array_equal(colour, quick.synthesize(KEY, LEAVES, (333, 400)))
    for name in "same", "large":
        details = (np.diff(picture, axis=0).ravel() for picture in (made[name], colour))
        assert np.corrcoef(*details)[0, 1] > 0.97  # a pixel off, it is under 0.5
    np.testing.assert_allclose(np.linalg.norm(2 * made["bumps"] - 1, axis=-1), 1, atol=1e-5)


@pytest.mark.parametrize("tile", [False, pytest.param(True, marks=pytest.mark.long)])
def test_a_smooth_map_has_no_steps_and_masks_keep_their_values(tile):
    smooth = smooth_map((256, 256))
    mask, labels = np.float32(smooth > 0.5), np.float32(Y // 40 + 7 * (X // 90)) / 255
    maps = {"rounded": np.round(255 * smooth) / 255, "packed": np.dstack([smooth, mask, labels])}
    made = quick.synthesize(KEY, texjax.Material(LEAVES, maps), (333, 400), tile=tile).maps
    for name, picture in maps.items():
        assert steepness(made[name], tile) < 1.3 * steepness(picture)
        assert made[name][..., 0].std() > 0.8 * smooth.std()
    assert set(np.unique(made["packed"][..., 1])) == {0, 1}
    assert set(np.unique(made["packed"][..., 2])) <= set(np.unique(labels))


@pytest.mark.parametrize("sign", [1, -1])
def test_turned_normals_are_those_of_the_turned_surface(sign):
    y, x = np.indices((48, 48)) * (2 * np.pi / 48)
    height = np.float32(0.5 + 0.2 * np.sin(2 * x + y) + 0.2 * np.sin(x - 3 * y + 1))
    original = jnp.asarray(normal_map(6 * height, sign))
    transforms = choose_transforms(6, flips=True)
    found = normals.transformed(augment(original, transforms), transforms, original)
    wanted = [
        normal_map(6 * np.asarray(h[..., 0]), sign) for h in augment(height[..., None], transforms)
    ]
    middle = np.s_[:, 10:-10, 10:-10]
    np.testing.assert_allclose(found[middle], np.stack(wanted)[middle], atol=0.02)


@pytest.mark.long
def test_exemplars_of_different_sizes_and_channels_all_show_and_their_gaps_do_not():
    red = np.float32(LEAVES[:110, :150] / 4 + [0.7, 0.1, 0.1])
    grey = example("gravel") / 4 + 0.1
    result = np.asarray(quick.synthesize(KEY, [grey, red], (333, 400)))
    assert 0.25 < np.mean(result[..., 0] > 0.55) < 0.75
    assert result[..., 2].max() < 0.45


def test_a_hidden_colour_does_not_leak_when_the_exemplar_is_resized():
    def make(hidden):
        exemplar = np.pad(LEAVES[..., :1], ((0, 0), (0, 0), (0, 1)), constant_values=1)
        exemplar[::9, :20] = exemplar[200:] = hidden, 0
        return quick.synthesize(KEY, exemplar, (333, 400), scale=0.9)

    np.testing.assert_array_equal(make(0), make(1))

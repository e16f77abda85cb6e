"""Patch flow. The cases share one size, and so their compiled programs."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import texjax
from tests.pictures import broken_share, cells, mottled_share, sharpness
from texjax.ops.blocks import unfold
from texjax.ops.nearest import vote
from texjax.patch import flow

KEY, CELLS, SHAPE = jax.random.key(0), cells(), (333, 400)
Y, X = np.indices((256, 256, 1))[:2]


def make(exemplar, **options):
    return texjax.synthesize(KEY, exemplar, SHAPE, grid="none", **options)


@pytest.mark.long
def test_joints_that_the_quilt_broke_are_joined_and_the_result_is_sharp():
    keys = map(jax.random.key, range(8))
    pairs = [[texjax.synthesize(k, CELLS, SHAPE, preset=p) for p in ("fast", "best")] for k in keys]
    quilted, flowed = np.mean([list(map(broken_share, pair)) for pair in pairs], axis=0)
    best = pairs[0][1]
    np.testing.assert_array_equal(texjax.synthesize(jax.random.key(0), CELLS, SHAPE), best)
    assert broken_share(CELLS) == 0
    assert flowed < min(0.05, quilted / 2)
    assert mottled_share(best) < 0.05
    assert 0.95 < sharpness(best) / sharpness(CELLS) < 1.05


@pytest.mark.long
def test_a_quilt_with_nothing_broken_is_left_alone():
    mortar = (Y % 19 < 3) | ((X + Y // 19 % 2 * 23) % 46 < 3)
    bricks = np.float32(np.where(mortar, 0.9, [0.7, 0.3, 0.2]))
    np.testing.assert_array_equal(make(bricks), make(bricks, preset="fast"))


@pytest.mark.long
def test_a_flat_colour_stays_flat():
    np.testing.assert_allclose(make(0 * CELLS + 0.3, preset="best"), 0.3, atol=1e-6)


@pytest.mark.long
def test_joints_that_only_a_map_shows_are_kept_whole():
    paint = np.float32(np.random.default_rng(0).uniform(0.48, 0.52, CELLS.shape))
    material = texjax.Material(paint, {"height": CELLS})
    keys = map(jax.random.key, range(3))
    results = [texjax.synthesize(key, material, SHAPE, preset="best") for key in keys]
    flowed = np.mean([broken_share(result.maps["height"]) for result in results])
    assert flowed < 0.15 < 0.5 < broken_share(make(material, preset="fast").maps["height"])
    assert abs(results[0].colour - 0.5).max() < 0.05


@pytest.mark.long
def test_a_tile_is_whole_across_its_edges():
    tiles = (texjax.synthesize(key, CELLS, SHAPE, tile=True) for key in jax.random.split(KEY, 8))
    assert np.mean([broken_share(np.roll(tile, (160, 200), (0, 1))) for tile in tiles]) < 0.07


@pytest.mark.long
def test_a_hole_and_a_border_are_filled_with_whole_stones():
    hole = np.hypot(Y - 128, X - 128)[..., 0] < 50

    def broken(preset):
        keys, shares = jax.random.split(KEY, 3), []
        for key in keys:
            filled = texjax.inpaint(key, CELLS, hole, preset=preset)
            tile = texjax.seamless(key, CELLS, preset=preset)
            np.testing.assert_array_equal(filled[~hole], CELLS[~hole])
            np.testing.assert_array_equal(tile[32:-32, 32:-32], CELLS[32:-32, 32:-32])
            shares.append([broken_share(filled), broken_share(np.roll(tile, (128, 128), (0, 1)))])
        return np.mean(shares, axis=0)

    np.testing.assert_array_less(broken("best"), 0.7 * broken("fast"))


def test_the_flows_kernels_are_a_product_with_each_patch_and_a_vote():
    random, scale = np.random.default_rng(0), flow.FINE
    image, basis = random.random((42, 54, 5), np.float32), random.random((720, 7), np.float32)
    patches = unfold(image[2:, 5:], scale.size, scale.stride)[:5, :7].reshape(5, 7, -1)
    codes = flow._encode(jnp.asarray(image), jnp.array([2, 5]), jnp.asarray(basis), scale)
    np.testing.assert_allclose(codes, patches @ basis, rtol=1e-5)
    corners, weights = random.integers(0, 30, (4, 5, 2), np.int32), random.random((4, 5), "f4")
    image, corners, weights = map(jnp.asarray, (image, corners, weights))
    voted = vote(image, corners, jnp.ones(12), 6, weights=weights)
    np.testing.assert_allclose(flow._average(image, corners, weights, 6), voted, rtol=1e-5)


def test_only_patch_has_the_preset():
    with pytest.raises(texjax.InputError, match="only the patch method has a best preset"):
        make(CELLS, method="gram", preset="best")

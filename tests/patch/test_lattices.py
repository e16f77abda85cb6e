"""Patterns that have a lattice and no joints to cut along, such as wallpaper."""

import jax
import numpy as np
import pytest
from scipy import ndimage, spatial

from tests import quick
from texjax.images.lattice import fit_lattice
from texjax.synthesis.patterns import rigid_periods

KEY, SHAPE = jax.random.key(0), (333, 400)
Y, X = np.indices((256, 256))


def wallpaper(y=Y, x=X):
    """Strong dots every 18 pixels, and a faint ring round every ninth: a motif of 54."""
    dots, ring = (np.hypot(y % n - n / 2, x % n - n / 2) for n in (18, 54))
    colour = np.stack([0.8 - 0.6 * np.clip(4 - dots, 0, 1)] * 2 + [0.2 + 0 * dots], axis=-1)
    colour[..., 2] += 0.7 * np.clip(2 - abs(ring - 20), 0, 1)
    return np.float32(colour + np.random.default_rng(0).normal(0, 0.02, colour.shape)).clip(0, 1)


def rings(image):
    """The middles of the rings, which must all be whole, and the distances to their nearest."""
    labels, _ = ndimage.label(np.asarray(image)[..., 2] > 0.5)
    cut = np.concatenate([labels[[0, -1]].ravel(), labels[:, [0, -1]].ravel()])
    middles = []
    for number, box in enumerate(ndimage.find_objects(labels), 1):
        if number not in cut:
            own = labels[box] == number
            assert ndimage.binary_fill_holes(own).sum() > 2 * own.sum()
            middles.append([(side.start + side.stop) / 2 for side in box])
    return len(middles), spatial.KDTree(middles).query(middles, 2)[0][:, 1]


def test_the_lattice_is_the_whole_motifs_and_not_that_of_its_strongest_part():
    steps = np.linalg.inv(rigid_periods(wallpaper()))
    np.testing.assert_allclose(np.sort(abs(steps)), [[0, 54]] * 2, atol=0.2)


def test_a_pattern_in_perspective_is_not_held_to_one_lattice():
    depth = 1 + Y / 900
    assert rigid_periods(wallpaper(Y / depth, (X - 128) / depth)) is None


def test_scattered_discs_are_given_no_lattice():
    for seed in range(8):
        middles = np.zeros((1, 2))
        for place in np.random.default_rng(seed).uniform(-40, 296, (3000, 1, 2)):
            if np.hypot(*(middles - place).T).min() > 40:
                middles = np.concatenate([middles, place])
        near = spatial.KDTree(middles).query(np.stack([Y, X], axis=-1))[0]
        discs = np.float32(0.1 + 0.7 * (near < 14))[..., None].repeat(3, -1)
        assert rigid_periods(discs) is None
        assert not fit_lattice(discs, X >= 0, SHAPE)[1].sinusoids.amplitudes.any(), seed


@pytest.mark.long
@pytest.mark.parametrize("tile", [False, True])
def test_a_result_keeps_the_motif_in_step_and_a_tile_holds_whole_ones(tile):
    result = quick.synthesize(KEY, wallpaper(), SHAPE, tile=tile)
    count, apart = rings(np.tile(result, (1 + tile, 1 + tile, 1)))
    assert count >= (120 if tile else 30)
    np.testing.assert_allclose(apart, 333 / 6 if tile else 54, atol=1.5)


@pytest.mark.long
def test_a_border_takes_up_what_is_left_of_a_period_and_breaks_no_line():
    photo = wallpaper()
    tile = quick.seamless(KEY, photo)
    np.testing.assert_array_equal(tile[32:-32, 32:-32], photo[32:-32, 32:-32])
    count, apart = rings(np.tile(tile, (2, 2, 1)))
    assert (count, apart.min() > 42) == (81, True)

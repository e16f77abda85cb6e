"""Tiles, planks and bricks: finding joints, laying whole elements, and continuing a lattice."""

from functools import partial

import jax
import numpy as np
import pytest

import texjax
from tests import quick
from tests.pictures import cells, example, floor, mottled_share, slab_sizes
from texjax.images.periods import find_periods
from texjax.inputs.joints import find_courses
from texjax.patch.laying import _deal

KEY, SHAPE = jax.random.key(0), (400, 520)
SLABS, BOARDS = floor(), floor(32, 100, 0.5)
IRREGULAR = [cells(), *(example(name)[:256, :256] for name in ("leaves", "gravel", "stones"))]
Y, X = np.indices((256, 256))


def assert_whole(image, size, tolerance=0.02):
    """Every element is a rectangle of this size, less its joint, and of one tint."""
    sizes = slab_sizes(image)
    assert len(sizes) > 3
    np.testing.assert_allclose(sizes[:, :2] + 3, [size] * len(sizes), rtol=tolerance, atol=1)
    assert sizes[:, 2].min() > 0.95
    assert mottled_share(image) == 0


@pytest.mark.parametrize("tile", [False, True])
@pytest.mark.parametrize(
    ("exemplar", "size"),
    [(SLABS, (64, 64)), (BOARDS, (32, 100)), (BOARDS.swapaxes(0, 1), (100, 32))],
    ids=["slabs", "boards", "upright boards"],
)
def test_elements_are_whole_by_default_and_across_a_tiles_edges(exemplar, size, tile):
    result = texjax.synthesize(KEY, exemplar, SHAPE, tile=tile)
    assert_whole(np.tile(result, (1 + tile, 1 + tile, 1)), size, 0.09 if tile else 0.02)


def test_elements_are_shuffled_and_maps_follow_them():
    material = texjax.Material(SLABS, {"height": SLABS[..., :1] / 2})
    first, maps = texjax.synthesize(KEY, material, SHAPE)
    np.testing.assert_allclose(maps["height"], first[..., :1] / 2, atol=1e-5)
    for lag in 64, 128, 192, 256:
        assert abs(first[:, lag:] - first[:, :-lag]).mean() > 0.04


def test_a_tile_says_how_far_it_stretches_its_pattern(caplog):
    texjax.synthesize(KEY, SLABS, SHAPE, tile=True)
    assert "stretched by +2% across and +4% down" in caplog.text


@pytest.mark.parametrize("exemplar", IRREGULAR)
def test_an_irregular_texture_is_given_no_lattice(exemplar):
    assert find_courses(exemplar, SHAPE, True, None) is None
    assert not jax.jit(find_periods)(exemplar.mean(-1), X >= 0).any()


def test_a_chequerboard_is_not_shuffled():
    dark = ((Y + 20) // 32 + (X + 20) // 32) % 2 == 0
    assert find_courses(floor(32, 32) * (1 - dark[..., None] / 2), SHAPE, True, None) is None


def test_a_few_planks_that_take_turns_by_chance_are_still_laid():
    for seed in range(30):
        tones = np.random.default_rng(seed).uniform(0.5, 0.9, 9)[(Y + 20) // 34]
        planks = np.float32(np.where((Y + 20) % 34 < 3, 0.2, tones))[..., None]
        assert find_courses(planks, SHAPE, True, None) is not None, seed


def test_an_element_seldom_lies_beside_its_twin():
    dealt = _deal(KEY, jax.numpy.ones((60, 10), bool), 10)
    assert np.mean(dealt[1:] == dealt[:-1]) < 0.03  # By chance it would be a tenth.


def test_a_grid_lays_elements_that_have_no_joints():
    squares = np.float32(np.random.default_rng(0).uniform(size=(2, 4, 3)))[Y // 128, X // 64]
    result = np.asarray(texjax.synthesize(KEY, squares, (384, 512), grid=(2, 4), tile=True))
    steps = abs(np.diff(result, axis=1)).mean((0, 2))
    assert np.sort(steps)[-16:].sum() > 0.9 * steps.sum()
    assert len(np.unique(result[::16, ::16].round(2).reshape(-1, 3), axis=0)) >= 8


@pytest.mark.parametrize("exemplar", [SLABS, IRREGULAR[1]], ids=["laid", "quilted"])
def test_what_is_excluded_is_not_in_the_result(exemplar):
    stain = np.hypot(Y - 140, X - 140) < 14
    stained = np.where(stain[..., None], np.float32([0, 0, 1]), exemplar)
    plain, clean = (quick.synthesize(KEY, stained, SHAPE, exclude=x) for x in (None, stain))
    assert clean.shape == (*SHAPE, 3)
    assert (clean[..., 2] - clean[..., 1]).max() < 0.5 < (plain[..., 2] - plain[..., 1]).max()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"grid": (3, 90)}, "a grid of 90x3 can't fit the exemplar"),
        ({"grid": (3, 0)}, "two whole numbers"),
        ({"grid": (3, 3), "flips": True}, "Leave out the grid"),
        ({"grid": (1, 1), "shape": (64, 64), "tile": True}, "no whole element"),
        ({"exclude": X % 20 < 15}, "leaves too little of the exemplar"),
    ],
)
def test_a_grid_that_cannot_fit_or_a_mask_that_leaves_too_little_is_refused(options, message):
    with pytest.raises(texjax.InputError, match=message):
        texjax.synthesize(KEY, SLABS, **options)


@pytest.mark.long
def test_one_program_lays_one_exemplar_and_quilts_another_as_eager_calls_do():
    make = partial(quick.synthesize, KEY, shape=(160, 200))
    exemplars = np.stack([floor(32, 32), IRREGULAR[1]])[:, :128, :128]
    batch = jax.jit(jax.vmap(make))(exemplars)
    assert_whole(batch[0], (32, 32))
    np.testing.assert_allclose(batch, list(map(make, exemplars)), atol=2e-3)


@pytest.mark.long
def test_a_hole_and_an_extension_go_on_with_the_lattice():
    bricks = floor(24, 52, 0.5)
    joints = floor(24, 52, 0.5, (330, 500)).mean(-1) < 0.4
    filled = quick.inpaint(KEY, bricks, np.hypot(Y - 120, X - 130) < 40)
    wider = texjax.extend(KEY, bricks, (330, 500), at=(156, 48), preset="fast")
    for result in filled, wider:
        expected = joints[: len(result), : result.shape[1]]
        assert np.mean((result.mean(-1) < 0.4)[expected]) > 0.97

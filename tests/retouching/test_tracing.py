"""Retouching under `jit` and `vmap`."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import texjax
from tests import quick
from tests.end_to_end import quick_compiling  # noqa: F401
from tests.pictures import example, seam, sharpness
from texjax.inputs import filters

KEY, LEAVES = jax.random.key(0), example("leaves")[:80, :88]
Y, X = np.indices(LEAVES.shape[:2])
DISC = np.hypot(Y - 24, X - 60) < 13


@pytest.mark.parametrize(
    "function",
    [
        partial(filters.depths, metric="chessboard"),
        partial(filters.depths, metric="taxicab"),
        partial(filters.grown, side=9),
        lambda mask: filters.box_mean(mask[..., None] * LEAVES, 6, "wrap"),
        lambda mask: filters.enlarged(mask[..., None] * LEAVES, (160, 175)),
    ],
)
def test_a_traced_filter_gives_scipys_answer(function):
    mask = DISC | (X < 9)
    np.testing.assert_allclose(jax.jit(function)(mask), function(mask), atol=1e-4)


def test_a_traced_search_finds_a_nearest_pixel_outside():
    rows, columns = jax.jit(filters.nearest)(DISC)
    assert not DISC[rows, columns].any()
    np.testing.assert_array_equal(abs(rows - Y) + abs(columns - X), filters.depths(DISC, "taxicab"))


@pytest.mark.long
@pytest.mark.parametrize("work", [quick.seamless, partial(quick.inpaint, mask=DISC)])
def test_jit_gives_the_eager_picture(work):
    photo = LEAVES * np.float32(np.exp(-X / 50))[..., None]  # under a light that must be evened
    eager = work(KEY, photo)
    assert abs(eager - photo).max() > 0.1
    np.testing.assert_allclose(jax.jit(work)(KEY, photo), eager, atol=2e-3)


@pytest.mark.long
def test_a_batch_of_masks_is_filled_from_outside_them():
    masks, tile = np.stack([DISC, DISC[::-1]]), np.asarray(quick.seamless(KEY, LEAVES))
    masks = np.roll(masks, 28, axis=2)  # across the tile's edge
    photos = np.where(masks[..., None], np.nan, tile)
    fill = jax.jit(jax.vmap(partial(quick.inpaint, KEY, tile=True)))
    for result, mask in zip(np.asarray(fill(photos, masks)), masks, strict=True):
        np.testing.assert_array_equal(result[~mask], tile[~mask])
        assert abs(result[mask].mean() - tile.mean()) < 0.1
        assert sharpness(result) == pytest.approx(sharpness(tile), rel=0.05)
        assert seam(result) < 1.2 * seam(tile)


@pytest.mark.long
@pytest.mark.parametrize("work", [quick.seamless, partial(quick.inpaint, mask=DISC)])
def test_a_material_in_any_range_traces(work):
    material = texjax.Material(LEAVES, {"normal": LEAVES, "height": 9 * LEAVES[..., :1]})
    found = jax.eval_shape(partial(work, preset="best"), KEY, material)
    assert jax.tree.map(jnp.shape, found) == jax.tree.map(jnp.shape, material)


def test_what_needs_values_is_refused_by_name():
    with pytest.raises(texjax.InputError, match="grow"):
        jax.eval_shape(partial(quick.inpaint, grow=2), KEY, LEAVES, DISC)
    with pytest.raises(texjax.InputError, match="alpha"):
        jax.eval_shape(partial(quick.inpaint, mask=DISC), KEY, np.dstack([LEAVES, DISC]))

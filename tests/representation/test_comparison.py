"""`compare`, and what it does for a large picture, against the exact way."""

import jax
import numpy as np
import pytest

import texjax
from tests.retouching.reports import Reports
from texjax.ops.fourier import leung_malik, respond
from texjax.representation import comparison

LEAVES = np.asarray(texjax.read_image(texjax.examples.path("leaves")))


def test_copies_are_counted_by_their_offsets_even_in_64_bit_mode(x64):
    exemplar = LEAVES[:15, :30]
    assert texjax.compare(exemplar, exemplar) == pytest.approx([0] * 6 + [1] * 3, abs=1e-4)
    # Of 23 columns of patches, 13 are from one offset and 3 from another, and 7 span the seam.
    found = texjax.compare(exemplar, np.roll(exemplar, 10, axis=1) + 0.01)
    assert (found.copied, found.largest_copy) == pytest.approx((16 / 23, 13 / 23))


def test_sampled_responses_are_among_the_filters_own():
    grey = LEAVES[:30, :40, 0]
    sampled = comparison._sample_responses(grey, 300)
    for number in 0, 7, 47:
        every = np.ravel(respond(*jax.device_put((grey, leung_malik()[number]))))
        assert abs(sampled[number][:, None] - every[None]).min(1).max() < 1e-5
        assert sampled[number].std() == pytest.approx(every.std(), rel=0.1)


def test_the_tree_finds_a_copy_off_its_grid_beside_a_flat_region(monkeypatch):
    monkeypatch.setattr(comparison, "_MOST_KEYS", 10_000)
    other = np.hstack([LEAVES, 0 * LEAVES])
    corners = np.random.default_rng(0).integers(3, 50, (40, 2))
    found = comparison._nearest_by_tree(LEAVES[101:165, 51:115], corners, other, 8)
    np.testing.assert_array_equal(found - corners, np.tile([101, 51], (40, 1)))


@pytest.mark.long
def test_a_large_pictures_figures_are_near_the_exact_ones_and_progress_rises(monkeypatch):
    exemplar, result, shares = LEAVES[:160, :160], LEAVES[100:196, 100:196], Reports()
    exact = texjax.compare(exemplar, result)
    assert exact[:3] == pytest.approx(np.roll(jax.jit(texjax.tqc)(exemplar, result), 1), 1e-4)
    monkeypatch.setattr(comparison, "_LARGE", 100**2)
    monkeypatch.setattr(comparison, "_MOST_SEARCHED", 50**2)
    monkeypatch.setattr(comparison, "_MOST_KEYS", 2000)
    rough = texjax.compare(exemplar, result, progress=shares)
    assert rough.structural > exact.structural
    assert rough == pytest.approx(exact, rel=0.1)
    assert shares.rise_to_one()
    assert len(set(shares)) > 6


def test_a_batch_under_jit_gives_each_results_figures():
    exemplar = LEAVES[:48, :48]
    results = np.stack([exemplar[:40, 8:], LEAVES[99:139, :40]])
    found = jax.jit(jax.vmap(texjax.compare, (None, 0)))(exemplar, results)
    wanted = [texjax.compare(exemplar, result) for result in results]
    np.testing.assert_allclose(np.transpose(found), wanted, rtol=1e-2, atol=1e-4)

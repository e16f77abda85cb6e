import jax
import jax.numpy as jnp
import numpy as np
import pytest

import texjax
from tests.compiling import jit_for_one_call
from texjax.patch import paper
from texjax.patch.source import Source

LEAVES = texjax.read_image(texjax.examples.path("leaves"))


def test_a_step_equals_lines_4_to_7_of_algorithm_1_in_numpy():
    random = np.random.default_rng(0)
    exemplar, image = LEAVES[:20, :24], LEAVES[50:66, 50:70]
    weights = random.uniform(0.5, 2, (8, 10)).astype(np.float32)
    patches = np.lib.stride_tricks.sliding_window_view(exemplar, (8, 8, 3)).reshape(-1, 8, 8, 3)
    places = {
        (i, j): np.ix_((2 * i + np.arange(8)) % 16, (2 * j + np.arange(8)) % 20)
        for i, j in np.ndindex(8, 10)
    }
    matches = {
        s: patches[((patches - image[at]) ** 2).sum((1, 2, 3)).argmin()] for s, at in places.items()
    }
    total, coverage = np.zeros(image.shape), np.zeros(image.shape)
    for s, at in places.items():
        total[at] += weights[s] * matches[s]
        coverage[at] += weights[s]
    expected = total / coverage
    norms = [np.linalg.norm(expected[at] - matches[s]) for s, at in places.items()]

    source = Source(jnp.asarray(exemplar), jnp.ones((20, 24), bool))
    state = paper.step(
        source, paper.init(jnp.asarray(image), 8)._replace(weights=jnp.asarray(weights)), 8
    )
    np.testing.assert_allclose(state.image, expected, atol=1e-5)
    np.testing.assert_allclose(state.weights.ravel(), np.power(norms, 0.7 - 2), rtol=1e-3)


def test_an_exact_match_keeps_the_weights_finite():
    flat = jnp.full((16, 16, 1), 0.5)
    state = paper.step(Source(flat, jnp.ones((16, 16), bool)), paper.init(flat, 8), 8)
    assert np.isfinite(state.weights).all()
    assert not state.changed


def test_a_tile_that_is_no_multiple_of_the_patches_has_no_seam():
    tile = texjax.synthesize(
        jax.random.key(0), LEAVES[:24, :24], (29, 37), preset="paper", tile=True
    )
    assert tile.shape == (29, 37, 3)
    for view in tile, tile.swapaxes(0, 1):
        steps = abs(view - np.roll(view, 1, axis=0)).mean(axis=(1, 2))
        assert steps[0] < 1.1 * steps[1:].max()


@pytest.mark.long
def test_noise_becomes_stripes_under_jit_and_vmap():
    stripes = (np.indices((48, 48, 1))[1] // 8 % 2).astype(np.float32)

    def make(key, exemplar):
        return texjax.synthesize(key, exemplar, (61, 64), preset="paper")

    results = jit_for_one_call(jax.vmap(make, (0, None)))(
        jax.random.split(jax.random.key(0)), stripes
    )
    assert results.shape == (2, 61, 64, 1)
    assert results.std() > 0.4
    assert np.std(results, axis=1).mean() < 0.05

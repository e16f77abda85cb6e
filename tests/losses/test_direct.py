"""Against slow NumPy that follows the equations word for word."""

from functools import partial
from itertools import product

import jax
import numpy as np
import pytest
from numpy.lib.stride_tricks import sliding_window_view
from scipy import ndimage, signal

import texjax
from texjax.losses import guided_correspondence
from texjax.ops.fourier import leung_malik

KEY = jax.random.key(0)


def noise(*shape, seed=0):
    return np.random.default_rng(seed).random(shape, np.float32)


def patches(image, size, stride=1):
    windows = sliding_window_view(image.astype(float), (size, size), (0, 1))[::stride, ::stride]
    return windows.reshape(-1, image.shape[-1] * size**2)


def nearest_error(a, b, size, stride=1):
    theirs = patches(b, size)
    return np.mean([((p - theirs) ** 2).mean(1).min() for p in patches(a, size, stride)])


def structural_error(a, b, factors, stride=1):
    def shrunk(image, factor):
        rows, columns = (side // factor for side in image.shape[:2])
        whole = image[: rows * factor, : columns * factor]
        return whole.reshape(rows, factor, columns, factor, -1).mean((1, 3))

    pairs = [(shrunk(x, f), shrunk(y, f)) for f in factors for x, y in ((a, b), (b, a))]
    return np.mean([nearest_error(x, y, 8, stride) for x, y in pairs])


def test_the_matrix_of_tqc_equals_each_pair_alone():
    images = np.stack([noise(20, 20, 1, seed=n) ** (n + 1) for n in range(3)])
    tqc, matrix = (jax.jit(partial(f, stride=3)) for f in (texjax.tqc, texjax.tqc_matrix))
    pairs = np.array([[tqc(a, b) for b in images] for a in images])
    np.testing.assert_allclose(np.stack(matrix(images), axis=-1), pairs, rtol=1e-4, atol=1e-7)
    np.testing.assert_allclose(pairs.diagonal(), 0, atol=1e-9)
    np.testing.assert_allclose(pairs, pairs.swapaxes(0, 1), rtol=1e-5)
    for stride, tolerance in (3, 1e-3), (1, 0.2):
        exact = structural_error(*images[:2], (1, 2), stride)
        assert pairs[0, 1, 0] == pytest.approx(exact, rel=tolerance)


def test_tqc():
    a, b = noise(33, 36, 3), ndimage.gaussian_filter(noise(40, 34, 3, seed=1), (1, 0, 0))

    def histograms(image):
        padded = np.pad(image.mean(-1, dtype=float), 24, "symmetric")
        for kernel in leung_malik():
            responses = signal.fftconvolve(padded, kernel, "valid").ravel()
            places = np.interp(np.arcsinh(responses / 0.005), np.arcsinh([-100, 100]), [0, 31])
            low, share = places.astype(int), places % 1
            yield (np.bincount(low, 1 - share, 32) + np.bincount(low + 1, share, 32)) / len(low)

    pairs = zip(histograms(a), histograms(b), strict=True)
    statistical = np.mean([np.sum((p - q) ** 2 / (p + q + 1e-12)) / 2 for p, q in pairs])
    structural = structural_error(a, b, (1, 2, 4))
    found = jax.jit(partial(texjax.tqc, stride=1))(a, b)
    np.testing.assert_allclose(
        found, [structural, statistical, structural + statistical], rtol=1e-3
    )


def test_the_filter_bank_holds_edges_bars_and_spots():
    bank = leung_malik()
    np.testing.assert_allclose(bank.sum((1, 2)), 0, atol=1e-6)
    np.testing.assert_allclose(abs(bank).sum((1, 2)), 1, rtol=1e-5)
    odd = np.isclose(bank, -bank[:, ::-1, ::-1], atol=1e-7).all((1, 2))
    round_ = np.isclose(bank, np.rot90(bank, axes=(1, 2)), atol=1e-7).all((1, 2))
    assert (odd.sum(), round_.sum(), len(np.unique(bank, axis=0))) == (18, 12, 48)


def test_local_cooccurrence():
    image = noise(70, 110, 3) * np.linspace(0, 1, 110, dtype=np.float32)[None, :, None]
    centres, deviations = noise(3, 3, seed=1) / 2, 0.15 + noise(3, 3, seed=2) / 5
    members = np.exp(-(((image[:, :, None] - centres) / deviations) ** 2).sum(-1))
    nearby = ndimage.gaussian_filter(members, 51**0.5, mode="constant", radius=25, axes=(0, 1))
    pairs = members[..., :, None] * nearby[..., None, :]
    local = ndimage.uniform_filter(pairs + pairs.swapaxes(2, 3), (65, 65, 1, 1), mode="constant")
    local /= local.sum((2, 3), keepdims=True)
    wanted = local[:64, :96].reshape(2, 32, 3, 32, 9).mean((1, 3))
    found = jax.jit(texjax.cooccurrence_tensor)(image, texjax.Palette(centres, deviations))
    np.testing.assert_allclose(found, wanted, atol=1e-4)


def test_a_palette_finds_rare_and_flat_colours_from_dark_to_light():
    image = np.full((40, 40, 3), 0.9, np.float32)
    image[:20], image[:2] = 0.4 + 0.1 * noise(20, 40, 3), 0
    centres, deviations = palette = jax.device_get(texjax.fit_palette(KEY, image, 3))
    np.testing.assert_allclose(centres[:, 0], [0, 0.45, 0.9], atol=0.01)
    np.testing.assert_allclose(deviations[:, 0], [1 / 255, 0.1 / 12**0.5, 1 / 255], rtol=0.1)
    far = np.asarray(jax.jit(texjax.cooccurrence_matrix)(np.full((8, 8, 3), 1.0), palette))
    assert far.sum().item() == pytest.approx(1)
    assert np.isfinite(texjax.fit_palette(KEY, 0 * image, 3)).all()


def test_deep_correlation_at_even_sizes_and_beyond_any_overlap():
    features = noise(4, 6, 2)
    found = np.asarray(jax.jit(partial(texjax.deep_correlation_matrix, shape=(12, 8)))(features))
    for i, j in product(range(-6, 6), range(-4, 4)):
        rows = [q for q in range(4) if abs(i) >= 4 or 0 <= q - i < 4]
        columns = [m for m in range(6) if 0 <= m - j < 6]
        products = [features[q, m] * features[(q - i) % 4, m - j] for q in rows for m in columns]
        np.testing.assert_allclose(found[i + 6, j + 4], np.mean(products, axis=0), atol=1e-5)


def test_the_small_losses():
    a, b = noise(6, 8, 12), noise(6, 8, 12, seed=1)

    def run(loss, *arrays):
        return jax.jit(partial(loss, relative=False))(*arrays).item()

    error = nearest_error(a, b[1:], 3)
    assert run(texjax.nearest_patch_loss, a, b[1:]) == pytest.approx(error, 1e-4)
    assert run(texjax.diversity_loss, a, b) == pytest.approx(-np.sum((a - b) ** 2) / 2, 1e-4)
    line, longer = a[..., :1], np.tile(b[..., :1], (2, 1, 1))
    wanted = np.mean((np.sort(line, None) - np.sort(b[..., 0], None)) ** 2)
    assert run(texjax.sliced_wasserstein_loss, KEY, line, longer) == pytest.approx(wanted, 1e-4)


@pytest.mark.parametrize("at_once", [1 << 25, 500])
def test_guided_correspondence_with_labels_holes_and_mirrored_copies(at_once, monkeypatch):
    monkeypatch.setattr(guided_correspondence, "_DISTANCES_AT_ONCE", at_once)
    guided_correspondence._loss.clear_cache()
    target, first = noise(23, 19, 4), noise(16, 19, 4, seed=1)
    ours, theirs = (noise(*x.shape[:2], 1, seed=2).round() for x in (target, first))
    source, labels, origins = (
        np.stack([x, x[:, ::-1]]) for x in (first, theirs, np.indices((16, 19)).transpose(1, 2, 0))
    )
    usable = np.ones((2, 16, 19), bool)
    usable[1, 8, 8] = False

    def stacked(copies):
        return np.concatenate([patches(copy, 7, 3) for copy in copies])

    kept = stacked(usable[..., None]).all(1)
    s, groups = stacked(source)[kept], stacked(origins)[kept].reshape(-1, 2, 49)[..., 24] @ [99, 1]
    t, s = (x - s.mean(0) for x in (patches(target, 7, 3), s))
    d = (1 - t @ s.T / np.outer(*(np.linalg.norm(x, axis=1) for x in (t, s)))) / 2
    d += 0.3 * (patches(ours, 7, 3)[:, None] != stacked(labels)[kept]).mean(-1)
    d += 0.05 * (groups[d.argmin(1), None] == groups).mean(0) * len(set(groups))
    w = np.exp((1 - d / (d.min(1, keepdims=True) + 1e-5)) / 0.5)
    wanted = -np.log(w.max(1) / w.sum(1)).mean()

    options = {"labels": texjax.GuideMaps(labels, ours, 0.3), "usable": usable, "origins": origins}
    loss = jax.jit(partial(texjax.guided_correspondence_loss, **options))
    for gain in 1, 1000:
        found = loss(gain * target, gain * source)
        assert found.item() == pytest.approx(wanted, 1e-3)


def test_guided_correspondence_under_given_counts():
    target, source = noise(9, 11, 4), noise(8, 7, 4, seed=1)
    t, s = (patches(x, 2, 2) - patches(source, 2, 2).mean(0) for x in (target, source))
    given = 2 * noise(len(s), seed=2)
    d = (1 - t @ s.T / np.outer(*(np.linalg.norm(x, axis=1) for x in (t, s)))) / 2 + 0.3 * given
    w = np.exp((1 - d / (d.min(1, keepdims=True) + 1e-5)) / 0.7)
    arrays = jax.device_put((target, source, given))
    loss, counts = guided_correspondence.loss_under_counts(*arrays, 0.3, 0.7, 2, 2)
    assert loss.item() == pytest.approx(-np.log(w.max(1) / w.sum(1)).mean(), 1e-3)
    np.testing.assert_allclose(counts, np.bincount(d.argmin(1), minlength=12) * 12 / 20, 1e-5)


@pytest.mark.long
def test_the_guided_loss_of_a_1024_pixel_image_fits_in_2_gb():
    target, source = (jax.ShapeDtypeStruct((side, side, 128), np.float32) for side in (512, 256))
    step = jax.jit(jax.grad(texjax.guided_correspondence_loss)).lower(target, source).compile()
    assert step.memory_analysis().temp_size_in_bytes < 2e9

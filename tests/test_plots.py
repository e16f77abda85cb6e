import io
import sys

import numpy as np
import pytest
from PIL import Image

import texjax
from texjax import plots

RANDOM = np.random.default_rng(0)
PALETTE = texjax.Palette(np.float32([[1, 0, 0], [0, 0, 1]]), np.ones((2, 3), np.float32))


def pixels(figure):
    figure.savefig(file := io.BytesIO(), format="png")
    return np.asarray(Image.open(file))[..., :3]


def test_results_are_shown_pixel_for_pixel_beside_their_exemplar():
    exemplar, result = RANDOM.integers(0, 256, (30, 41, 3)), RANDOM.integers(0, 256, (57, 90, 1))
    shown = pixels(texjax.plot_results(exemplar / 255, {"grey": result / 255}))
    np.testing.assert_allclose(shown[24:54, :41], exemplar, atol=1)
    np.testing.assert_allclose(shown[24:, 49:], result.repeat(3, 2), atol=1)


def test_a_batch_wraps_into_rows_and_a_huge_picture_is_shrunk():
    assert pixels(texjax.plot_results(None, np.zeros((3, 10, 600, 2)))).shape == (68, 1208, 3)
    assert pixels(texjax.plot_results(None, np.zeros((20, 2800, 4)))).shape == (34, 1400, 3)


def test_a_matrix_has_its_colours_along_both_axes_and_shows_itself_in_a_notebook():
    figure = texjax.plot_cooccurrence(np.tile([0.7, 0.1, 0.1, 0.1], (3, 5, 1)), PALETTE)
    assert [text.get_text() for text in figure.axes[0].texts] == ["70.0", "10.0", "10.0", "10.0"]
    shown = pixels(figure)
    np.testing.assert_array_equal(shown[10, [90, 240]], 255 * PALETTE.centres)
    np.testing.assert_array_equal(shown[[90, 240], 10], 255 * PALETTE.centres)
    assert Image.open(io.BytesIO(figure._repr_jpeg_())).size == (300, 300)


def test_mistakes_are_named(monkeypatch):
    with pytest.raises(texjax.InputError, match="2x2 matrix"):
        texjax.plot_cooccurrence(np.eye(3), PALETTE)
    with pytest.raises(texjax.InputError, match="channels"):
        texjax.plot_results(np.eye(3), [])
    with pytest.raises(texjax.InputError, match="nothing to plot"):
        texjax.plot_results(None, [])
    plots._figure_type.cache_clear()
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    with pytest.raises(texjax.InputError, match=r"\[plots\]"):
        texjax.plot_results(np.ones((2, 2, 1)), [])

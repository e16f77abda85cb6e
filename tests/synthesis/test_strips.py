import jax
import numpy as np
import pytest

import texjax
from tests import quick
from tests.end_to_end import without_flow  # noqa: F401
from tests.pictures import example, seam
from texjax.images.strips import fit_period

KEY = jax.random.key(0)
Y, X = np.indices((192, 256))
GRAIN = example("leaves")[:192, :256] / 5
# A verge, a line, and a road with dashes that repeat every 37 pixels.
BANDS = 0.5 * (Y < 50) + 0.8 * (abs(Y - 72) < 3) + 0.8 * (abs(Y - 140) < 6) * (X % 37 < 20)
ROAD = np.float32(BANDS[..., None] + GRAIN)


@pytest.mark.long
def test_a_strip_tiles_keeps_its_order_and_spaces_what_repeats_evenly():
    height = np.float32(Y[..., None] / 191)
    strip, maps = quick.synthesize(KEY, texjax.Material(ROAD, {"height": height}), tile="x")
    assert strip.shape == (192, 512, 3)
    steps = abs(np.diff(strip[:130], axis=1, append=strip[:130, :1])).mean((0, 2))
    assert steps[-1] < 1.4 * steps.mean()
    assert abs(maps["height"] - height[:, :1]).max() < 0.06
    light = np.asarray(strip).mean(-1) > 0.4
    assert light[:46].all()
    assert not light[54:66].any()
    assert light[66:79].any(0).all()
    starts = np.flatnonzero(light[140] & ~np.roll(light[140], 1))
    np.testing.assert_allclose(np.diff(starts, append=starts[0] + 512), 512 / 14, atol=3)


@pytest.mark.long
def test_an_upright_strip_of_another_breadth_has_its_line_once_under_jit():
    make = jax.jit(lambda key, image: quick.synthesize(key, image, (300, 260), tile="y"))
    light = np.asarray(make(KEY, ROAD.swapaxes(0, 1))).mean(-1) > 0.4
    assert np.sum(np.diff(np.int8(light.mean(0) > 0.8)) > 0) == 1
    assert light[:, :46].all()


def test_only_what_repeats_is_stretched_to_fit():
    stretch, count = fit_period(ROAD, 1000, 0)
    assert count == 27
    np.testing.assert_allclose(stretch, np.diag([1, 1]), atol=2e-3)
    np.testing.assert_allclose(fit_period(ROAD, 200, 0)[0], np.diag([1, 0.925]), atol=2e-3)
    stretch, count = fit_period(GRAIN, 200, 0)
    assert count == 0
    np.testing.assert_array_equal(stretch, np.eye(2))


@pytest.mark.long
def test_seamless_joins_only_the_two_edges_of_a_strip():
    photo = np.float32(0.6 * (Y < 80)[..., None] + 2 * GRAIN)
    strip = quick.seamless(KEY, photo, tile="x")
    np.testing.assert_array_equal(strip[:, 24:-24], photo[:, 24:-24])
    assert abs(strip[:, 0] - strip[:, -1]).mean() < 1.4 * abs(np.diff(strip, axis=1)).mean()
    assert np.mean((strip.mean(-1) > 0.55) == (Y < 80)) > 0.995
    assert seam(strip) > 5


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"tile": "z"}, '"x" or "y"'),
        ({"tile": "x", "preset": "paper"}, "can't make a strip"),
        ({"tile": "x", "exemplar": [ROAD, ROAD]}, "one exemplar"),
        ({"keep_colours": True, "method": "gram"}, "can't keep the exemplar's colours"),
    ],
)
def test_what_a_method_cannot_do_is_refused(options, message):
    with pytest.raises(texjax.InputError, match=message):
        quick.synthesize(KEY, **{"exemplar": ROAD} | options)

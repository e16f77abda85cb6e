import numpy as np
import pytest
from scipy import ndimage

import texjax
from tests.pictures import cells

Y, X = np.indices((256, 256))
FLAT = np.float32(np.random.default_rng(0).uniform(-0.1, 0.1, (256, 256, 1)) + np.r_[0.5, 0.3, 0.2])
SPOTS = 0.4 + sum(np.exp(-((Y - 100) ** 2 + (X - x) ** 2) / 900) for x in (45, 128, 210))[..., None]


def unevenness(image):
    return np.ptp(np.log(ndimage.gaussian_filter(image.mean(-1), 6)))


def test_a_slope_and_a_vignette_are_taken_out_and_the_detail_is_kept():
    flat = np.float32(0.4 + np.random.default_rng(0).uniform(-0.1, 0.1, (256, 256, 3)))
    light = (0.7 + 0.6 * X / 256) * (1.1 - ((Y - 128) ** 2 + (X - 128) ** 2) / 1e5)
    np.testing.assert_allclose(texjax.even_light(flat * light[..., None]), flat, atol=0.04)


def test_hot_spots_go_as_far_as_the_strength_and_the_radius_say():
    photo = FLAT * SPOTS
    assert unevenness(texjax.even_light(photo)) < 0.1 * unevenness(photo)
    assert unevenness(texjax.even_light(photo, 0.5)) == pytest.approx(unevenness(photo) / 2, 0.1)
    assert unevenness(texjax.even_light(photo, radius=0.5)) > 0.4 * unevenness(photo)
    np.testing.assert_allclose(texjax.even_light(photo, 0), photo, atol=1e-5)


def test_hues_are_kept_where_they_differ_from_place_to_place():
    colours = np.where(X[..., None] < 128, FLAT, FLAT[..., ::-1])
    result = texjax.even_light(colours * (0.6 + 0.8 * Y[..., None] / 256))
    shares = [image / image.sum(-1, keepdims=True) for image in (result, colours)]
    assert abs(shares[0] - shares[1]).max() < 0.02


def test_the_noise_in_a_deep_shadow_does_not_become_blotches_of_colour():
    noise = ndimage.gaussian_filter(np.random.default_rng(1).normal(size=FLAT.shape), (4, 4, 0))
    shadow = np.clip(X / 128, 0.12, 1)[..., None]
    result = texjax.even_light((FLAT * shadow + 0.1 * noise).clip(0))[:, :16]
    assert result.mean() > 0.15
    assert np.mean((result[..., 0] > result[..., 1]) & (result[..., 1] > result[..., 2])) > 0.99


def test_a_hot_spot_gets_back_the_saturation_that_it_washed_out():
    glare = np.exp(-((Y - 128) ** 2 + (X - 128) ** 2) / 2000)[..., None]
    result = texjax.even_light(photo := 0.6 * FLAT + 0.3 * glare**2 + 0.2 * FLAT * glare)
    before, after = (
        np.mean(np.ptp(x, axis=-1) / x.mean(-1), where=glare[..., 0] > 0.9) for x in (photo, result)
    )
    assert after > 1.3 * before


def test_the_stones_of_an_evenly_lit_texture_keep_their_own_tones():
    assert abs(texjax.even_light(cells()) - cells()).mean() < 0.015


@pytest.mark.parametrize("options", [{"strength": 2}, {"radius": 30}, {"radius": 0}])
def test_a_setting_that_is_out_of_range_is_named(options):
    with pytest.raises(texjax.InputError, match=next(iter(options))):
        texjax.even_light(FLAT, **options)

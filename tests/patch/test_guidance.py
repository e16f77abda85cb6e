import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import ndimage

import texjax
from tests import quick
from texjax.images.exemplar import Canvas, Exemplar
from texjax.patch.fast import find_field
from texjax.runtime.stepwise import Stepwise

KEY = jax.random.key(0)
GRAVEL = texjax.read_image(texjax.examples.path("leaves"))[:160, :160]
Y, X = np.indices((160, 160, 1))[:2]
RADIUS = np.hypot(Y - 79.5, X - 79.5)


def test_labels_are_followed_even_along_a_ring_far_thinner_than_a_block():
    source, ring = X >= 80, abs(RADIUS - 50) < 7
    exemplar = np.float32(GRAVEL / 2 + source / 2)
    result = quick.synthesize(KEY, exemplar, (160, 160), labels=(source, ring))
    assert np.mean((result.mean(-1, keepdims=True) > 0.5)[abs(RADIUS - 50) < 4]) > 0.95
    assert np.mean((result.mean(-1, keepdims=True) > 0.5)[abs(RADIUS - 50) > 11]) < 0.02


@pytest.mark.long
def test_an_estimated_progression_and_an_orientation_are_followed_together():
    exemplar = np.float32((0.15 + 0.7 * X / 160) * (0.8 + 0.3 * np.sin(0.7 * Y + 3 * GRAVEL)))
    vertical = np.full((4, 4, 2), [0.0, 1.0])
    guides = {"progression": ("auto", X / 159), "orientation": vertical}
    result = quick.synthesize(KEY, exemplar, (160, 160), **guides)
    assert np.corrcoef(texjax.estimate_progression(result).ravel(), X.ravel())[0, 1] > 0.8
    assert np.degrees(np.arcsin(abs(texjax.estimate_orientation(result)[..., 0]))).mean() < 15


@pytest.mark.long
def test_a_matched_field_redraws_a_picture_from_the_exemplar_and_leaves_out_what_it_lacks():
    field = find_field(KEY, Exemplar(GRAVEL), Canvas((160, 160)), {}, Stepwise())
    wanted = np.roll(GRAVEL, 37, 1)
    stained = jnp.asarray(wanted).at[80:82, :, 2].add(0.5)
    error = field.matched_to(KEY, stained).draw() - wanted
    assert abs(error).mean() < 0.15 * abs(field.draw() - wanted).mean()
    assert abs(error[80:82, :, 2].mean()) < 0.1


def test_a_border_goes_round_the_elements_and_does_not_slice_them():
    source, disc = X >= 80, RADIUS < 50
    spots = np.hypot(Y % 20 - 9.5, X % 20 - 9.5) < 7
    exemplar = np.where(source, np.where(spots, [0.9, 0.1, 0.1], [0.1, 0.1, 0.1]), [0.1, 0.1, 0.6])
    result = quick.synthesize(
        KEY, np.float32(exemplar + GRAVEL / 20), (160, 160), labels=(source, disc)
    )
    labels, _ = ndimage.label(result[..., 0] > 0.5)
    shares = np.bincount(labels.ravel())[1:] / (spots.sum() / 64)
    assert len(shares) > 12
    assert np.mean((shares > 0.1) & (shares < 0.75)) < 0.15  # on the outline itself, 0.35 are cut


def test_an_outline_that_the_exemplar_lacks_is_near_its_place_and_the_same_in_every_map():
    source, disc = X >= 80, RADIUS < 50
    material = texjax.Material(
        np.float32(GRAVEL / 4 + source * 0.75), {"height": np.float32(source)}
    )
    result = quick.synthesize(KEY, material, (160, 160), labels=(source, disc))
    shown = np.asarray(result.maps["height"] > 0.5)
    light = result.colour.mean(-1, keepdims=True) > 0.5
    assert np.sum(light != shown) < 40  # of 314 on the outline
    assert np.sum(shown != disc) < 4 * 314
    assert 0.92 < shown.sum() / disc.sum() < 1.08
    steps = np.nonzero(np.diff(shown[..., 0], axis=1))[1]
    assert np.bincount(steps % 4).max() < 0.45 * len(steps)  # and not on the patches' grid

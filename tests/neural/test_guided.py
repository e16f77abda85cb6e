"""Guided synthesis, transfer and editing, at sizes that share their compiled programs."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import texjax
from tests import quick
from tests.end_to_end import without_flow  # noqa: F401
from texjax.neural.objective import features_at

KEY = jax.random.key(0)
SHAPE = 72, 72
STONES = texjax.read_image(texjax.examples.path("leaves"))[:144:2, :144:2]
Y, X = np.indices((*SHAPE, 1))[:2]
LEFT, RIGHT = (np.hypot(Y - 36, X - centre) < 14 for centre in (22, 50))
BALL = np.float32(np.where(LEFT, STONES + 0.3, STONES * [0.1, 0.2, 0.5])).clip(0, 1)


def guided(backbone, exemplar=STONES, key=KEY, **options):
    return texjax.synthesize(key, exemplar, SHAPE, method="guided", backbone=backbone, **options)


def loss(vgg, image):
    found, wanted = (
        features_at(vgg, jnp.asarray(x), ("relu2_1",), "reflect") for x in (image, STONES)
    )
    return texjax.guided_correspondence_loss(found["relu2_1"], wanted["relu2_1"])


def contrast(image, region):
    inside = region[..., 0]
    return np.mean(image[inside]) - np.mean(image[~inside])


@pytest.mark.long
def test_guided_lowers_the_loss_of_its_patch_start_and_stays_sharp(vgg):
    shares = []
    result = guided(vgg, progress=lambda done, total: shares.append(done / total))
    assert loss(vgg, result) < 0.9 * loss(vgg, quick.synthesize(KEY, STONES, SHAPE))
    assert np.diff(result, axis=0).std() == pytest.approx(np.diff(STONES, axis=0).std(), rel=0.1)
    assert (shares, shares[-1]) == (sorted(shares), 1)


@pytest.mark.long
def test_the_result_does_not_depend_on_the_scale_of_the_activations(vgg, rescaled_vgg):
    np.testing.assert_allclose(guided(rescaled_vgg, steps=3), guided(vgg, steps=3), atol=1e-3)


@pytest.mark.long
def test_jit_gives_the_eager_picture_and_history(vgg):
    method = texjax.make_method("guided", steps=3)

    def run(exemplar, backbone):
        return method.run(KEY, exemplar, SHAPE, backbone=backbone)

    (wanted, values), (found, traced) = run(STONES, vgg), jax.jit(run)(STONES, vgg)
    assert abs(found - wanted).mean() < 0.002 * wanted.std((0, 1)).min()
    for term in method.loss_weights:
        assert values[term].any()
        np.testing.assert_allclose(traced[term], values[term], rtol=0.02, atol=1e-4)


@pytest.mark.long
def test_a_map_is_carried_to_the_pixel(vgg):
    """One seed's correlation lies anywhere from 0.945 to 0.98."""
    material = texjax.Material(STONES, {"red": STONES[..., :1]})
    results = (guided(vgg, material, jax.random.key(seed), steps=3) for seed in range(3))
    pairs = [(colour[..., 0].ravel(), maps["red"].ravel()) for colour, maps in results]
    assert np.mean([np.corrcoef(*pair)[0, 1] for pair in pairs]) > 0.95


@pytest.mark.long
def test_a_flat_colour_stays_flat(vgg):
    flat = np.full_like(STONES, 0.4)
    np.testing.assert_allclose(guided(vgg, flat, steps=3), flat, atol=0.002)


def test_redrawing_keeps_a_label_that_the_steps_have_painted_over():
    field = quick.find_field(KEY, BALL, SHAPE, labels=(LEFT, RIGHT))._matches
    painted = jax.numpy.broadcast_to(BALL[-1:, -1:], BALL.shape)
    assert contrast(field.matched_to(KEY, painted).draw(), RIGHT) > 0.5 * contrast(BALL, LEFT)


def test_the_paper_preset_follows_labels_from_noise(vgg):
    method = texjax.make_method("guided", preset="paper", scales=[0.75, 1])
    options = {"method": method, "backbone": vgg, "labels": (LEFT, RIGHT)}
    start, end = (
        texjax.synthesize(KEY, BALL[::2, ::2], (36, 36), steps=n, **options) for n in (1, 40)
    )
    assert contrast(end, RIGHT[::2, ::2]) > 0.7 * contrast(BALL, LEFT)
    assert abs(end - start).mean() > 0.02


@pytest.mark.long
def test_a_transfer_has_the_light_of_its_content_and_the_colours_of_its_texture(vgg):
    content = np.float32(np.where(RIGHT, [0.7, 0.9, 1], [0, 0, 0.4]))
    result = texjax.transfer(KEY, STONES, content, backbone=vgg, steps=10)
    assert contrast(result, RIGHT) > STONES.mean(-1).std()
    assert result[..., 0].mean() > 1.3 * result[..., 2].mean()


@pytest.mark.long
def test_an_edit_moves_its_object_and_differs_with_the_key(resnet18):
    """At half the size there is only one scale to compile."""
    ball, left, right = (each[::2, ::2] for each in (BALL, LEFT, RIGHT))
    first, second = (
        texjax.edit(key, ball, labels=(left, right), backbone=resnet18, steps=2)
        for key in jax.random.split(KEY)
    )
    for image in first, second:
        assert contrast(image, right) > 0.7 * contrast(BALL, LEFT)
        left_behind = image[left[..., 0]].mean() - image[~(left | right)[..., 0]].mean()
        assert left_behind < 0.2 * contrast(BALL, LEFT)
    assert abs(first - second).mean() > 0.01


def test_an_edit_needs_a_classifier_with_classes(vgg):
    with pytest.raises(texjax.InputError, match="ResNet"):
        texjax.edit(KEY, BALL, backbone=vgg, classifier=vgg)

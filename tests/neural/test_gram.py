import jax
import numpy as np
import pytest

import texjax
from tests.pictures import seam

KEY = jax.random.key(0)
LEAVES = texjax.read_image(texjax.examples.path("leaves"))[:192:3, :192:3]


def make(backbone, exemplar=LEAVES, shape=(48, 50), key=KEY, **options):
    return texjax.synthesize(key, exemplar, shape, method="gram", backbone=backbone, **options)


def distance(vgg, image):
    found, wanted = (vgg(x, ["relu2_1"])["relu2_1"] for x in (image, LEAVES))
    return texjax.gram_loss(found, wanted)


@pytest.mark.parametrize(
    ("name", "preset"), [("vgg", "fast"), ("resnet18", "fast"), ("vgg", "paper")]
)
def test_noise_takes_on_the_statistics_of_the_exemplar(name, preset, vgg, request):
    backbone = request.getfixturevalue(name)
    start, end = (make(backbone, preset=preset, steps=steps) for steps in (1, 40))
    assert end.shape == (48, 50, 3)
    assert distance(vgg, end) < 0.2 * distance(vgg, start)
    np.testing.assert_allclose(end.mean((0, 1)), LEAVES.mean((0, 1)), atol=0.04)


def test_the_result_does_not_depend_on_the_scale_of_the_activations(vgg, rescaled_vgg):
    np.testing.assert_allclose(make(rescaled_vgg, steps=8), make(vgg, steps=8), atol=1e-4)


@pytest.mark.exhaustive
def test_a_key_repeats_its_result_alone_and_in_a_batch(vgg):
    keys = jax.random.split(KEY)
    single = make(vgg, key=keys[1], steps=4)
    np.testing.assert_array_equal(single, make(vgg, key=keys[1], steps=4))
    batch = jax.vmap(lambda key: make(vgg, key=key, steps=4, progress=lambda *_: None))(keys)
    assert abs(batch[1] - single).mean() < 0.02 * abs(batch[0] - single).mean()


@pytest.mark.exhaustive
def test_a_tile_of_an_odd_size_blends_two_exemplars_and_has_no_seam(vgg):
    blue = LEAVES[:40, :, ::-1]
    tile = make(vgg, [LEAVES, blue], (27, 45), tile=True, steps=25)
    assert tile.shape == (27, 45, 3)
    assert seam(tile) < 1.3
    assert abs(np.mean(tile[..., 0] - tile[..., 2])) < 0.4 * np.mean(blue[..., 2] - blue[..., 0])


def test_flat_grey_with_alpha_stays_so_at_any_size(vgg):
    flat = np.full((40, 40, 2), [0.3, 1], np.float32)
    np.testing.assert_allclose(make(vgg, flat, (7, 5), steps=3), flat[:7, :5], atol=0.01)


@pytest.mark.parametrize(
    ("settings", "steps"), [({}, [80, 15]), ({"scales": [1]}, [80]), ({"steps": 7}, [14, 7])]
)
def test_the_first_scale_that_is_large_enough_takes_the_steps_from_noise(settings, steps, vgg):
    method = texjax.make_method("gram", layers=["relu1_1"], **settings)
    levels = method.levels(np.tile(LEAVES, (2, 2, 1)), (128, 128), backbone=vgg)
    assert [level.steps for level in levels] == steps

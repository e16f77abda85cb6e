import jax
import numpy as np
import pytest
from scipy import ndimage

import texjax
from tests.networks.random_weights import random_backbone
from tests.pictures import example, seam, sharpness
from texjax.images.exemplar import Canvas, Exemplar

KEY = jax.random.key(0)
LEAVES = example("leaves")[:192:3, :192:3]
NARROW = jax.device_put(random_backbone("vgg19", "conv1_1", widest=8))


def make(backbone, exemplar=LEAVES, shape=(48, 50), key=KEY, tile=False, progress=None, **settings):
    method = texjax.make_method("gram", **settings)
    options = {"method": method, "backbone": backbone, "tile": tile, "progress": progress}
    return texjax.synthesize(key, exemplar, shape, **options)


@jax.jit
def distance(vgg, image, exemplar):
    found, wanted = (vgg(x, ["relu2_1"])["relu2_1"] for x in (image, exemplar))
    return texjax.gram_loss(found, wanted)


@pytest.mark.parametrize(
    ("name", "preset"), [("vgg", "fast"), ("resnet18", "fast"), ("vgg", "paper")]
)
def test_noise_takes_on_the_statistics_of_the_exemplar(name, preset, vgg, request):
    backbone = request.getfixturevalue(name)
    start, end = (make(backbone, preset=preset, steps=steps) for steps in (1, 40))
    assert end.shape == (48, 50, 3)
    assert distance(vgg, end, LEAVES) < 0.2 * distance(vgg, start, LEAVES)
    np.testing.assert_allclose(end.mean((0, 1)), LEAVES.mean((0, 1)), atol=0.04)


def test_the_result_does_not_depend_on_the_scale_of_the_activations(vgg, rescaled_vgg):
    np.testing.assert_allclose(make(rescaled_vgg, steps=8), make(vgg, steps=8), atol=1e-4)


def test_a_key_repeats_its_result_alone_and_in_a_batch():
    def made(key):
        settings = {"preset": "paper", "layers": ["relu1_1"], "steps": 4}
        return make(NARROW, key=key, progress=lambda *_: None, **settings)

    keys = jax.random.split(KEY)
    single, batch = made(keys[1]), jax.vmap(made)(keys)
    np.testing.assert_array_equal(single, made(keys[1]))
    assert abs(batch[1] - single).mean() < 0.02 * abs(batch[0] - single).mean()


def test_a_tile_of_an_odd_size_blends_two_exemplars_and_has_no_seam(vgg):
    """The exemplars are smooth, since a seam doesn't show in noise."""
    brown = ndimage.gaussian_filter(LEAVES, (2, 2, 0))
    blue = brown[:40, :, ::-1]
    tile = make(vgg, [brown, blue], (27, 45), tile=True, steps=60, layers=["relu1_1"])
    assert tile.shape == (27, 45, 3)
    assert sharpness(tile) == pytest.approx(sharpness(brown), rel=0.25)
    assert seam(tile) < 0.3 * seam(tile[6:-6, 10:-10])  # a crop, whose edges are unrelated
    assert abs(np.mean(tile[..., 0] - tile[..., 2])) < 0.4 * np.mean(blue[..., 2] - blue[..., 0])


def test_flat_grey_with_alpha_stays_so_at_any_size():
    flat = np.full((40, 40, 2), [0.3, 1], np.float32)
    made = make(NARROW, flat, (7, 5), steps=3, layers=["relu1_1"])
    np.testing.assert_allclose(made, flat[:7, :5], atol=0.01)


@pytest.mark.parametrize(
    ("settings", "steps"), [({}, [80, 15]), ({"scales": [1]}, [80]), ({"steps": 7}, [14, 7])]
)
def test_the_first_scale_that_is_large_enough_takes_the_steps_from_noise(settings, steps):
    method, exemplar = texjax.make_method("gram", **settings), Exemplar(np.tile(LEAVES, (2, 2, 1)))
    scales = method.solver().scales(method.pose(NARROW, exemplar, Canvas((128, 128)), {}))
    assert [scale.steps for scale in scales] == steps

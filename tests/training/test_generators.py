"""The shipped generators, and all that is done with one."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import texjax
from tests.training.tiny import KEY
from texjax.training.conditions import extremes

SHAPE = 256, 256
RAMP = np.float32(np.indices((8, 64, 1))[1] / 63)


@pytest.fixture(scope="module")
def cooc():
    return texjax.load_generator("cooc")


def matrix(generator, image):
    return np.ravel(texjax.cooccurrence_matrix(image, generator.palette))


def roughness(image):
    return np.sqrt(np.mean(np.diff(image, axis=0) ** 2))


@pytest.mark.parametrize("name", texjax.examples.GENERATORS + texjax.examples.SMALL_GENERATORS)
def test_a_shipped_generator_is_small_sharp_and_differs_with_the_key(name):
    assert texjax.examples.generator_path(name).stat().st_size < 3_000_000
    generator = texjax.load_generator(name)
    first, second = (np.asarray(generator.sample(key, SHAPE)) for key in jax.random.split(KEY))
    if name == "expand-small":  # As in the paper, its input lays it out. A key gives only grain.
        assert abs(first - second).mean() > 0.005
        second = np.asarray(generator.sample(KEY, SHAPE, generator.exemplar[::-1]))
    assert generator.model.name == name.removesuffix("-small")
    assert roughness(first) == pytest.approx(roughness(generator.exemplar), rel=0.2)
    assert abs(first - second).mean() > 0.5 * generator.exemplar.std((0, 1)).mean()


def test_a_generator_is_an_argument_under_jit_and_vmap():
    generator, keys = texjax.load_generator("texturenet"), jax.random.split(KEY)
    batch = jax.jit(jax.vmap(lambda g, key: g.sample(key, SHAPE), (None, 0)))(generator, keys)
    assert np.mean(abs(batch[1] - generator.sample(keys[1], SHAPE))) < 1e-3


def test_cooc_follows_either_end_of_a_strip_and_morphs_between_them(cooc):
    ends = extremes(cooc)

    def nearest(image):
        return np.argmin([abs(matrix(cooc, image) - np.ravel(end)).sum() for end in ends])

    strip = cooc.sample(KEY, SHAPE, texjax.lay_out(ends, [[0] * 4 + [1] * 4] * 8))
    assert [nearest(strip[:, :96]), nearest(strip[:, -96:])] == [0, 1]
    assert [nearest(f) for f in texjax.morph(KEY, cooc, *ends, SHAPE, frames=2)] == [0, 1]


def test_raising_a_bin_in_a_region_raises_it_there_alone(cooc):
    plain = jnp.broadcast_to(cooc.condition().mean((0, 1)), (8, 8, 16))
    edited = texjax.edit_bin(plain, 3, 3, 8.0, region=np.indices((8, 8))[1] >= 4)
    np.testing.assert_allclose(edited[:, :4], plain[:, :4], atol=1e-6)
    before, after = (
        sum(
            matrix(cooc, cooc.sample(key, SHAPE, each)[:, -96:]) for key in jax.random.split(KEY, 6)
        )
        for each in (plain, edited)
    )
    assert after[-1] > 1.3 * before[-1]


def test_mixed_noise_runs_from_one_picture_to_another(cooc):
    noises, guide = [cooc.noise(k, SHAPE) for k in jax.random.split(KEY)], extremes(cooc)[0]
    first, near, far = (
        cooc.draw(texjax.mix_noise(*noises, t), SHAPE, guide) for t in (0, 0.005, 1)
    )
    np.testing.assert_allclose(first, cooc.draw(noises[0], SHAPE, guide), atol=1e-5)
    assert abs(near - first).mean() < 0.5 * abs(far - first).mean()
    assert texjax.mix_noise(*noises, 0.5).std() == pytest.approx(1, abs=0.02)


def test_extrapolated_conditions_are_still_matrices():
    beyond = texjax.mix_conditions(jnp.full((2, 2), 0.25), jnp.eye(2) / 2, 3.0)
    np.testing.assert_allclose(beyond.ravel(), [0.5, 0, 0, 0.5], atol=1e-6)


def test_spade_follows_its_map():
    result = texjax.load_generator("spade").sample(KEY, SHAPE, RAMP)
    across = np.indices((*SHAPE, 1))[1]
    assert np.corrcoef(texjax.estimate_progression(result).ravel(), across.ravel())[0, 1] > 0.8


def test_expand_doubles_its_input_and_its_elements_keep_their_size():
    generator = texjax.load_generator("expand")
    given = generator.exemplar[:128, :128]
    result = np.asarray(generator.sample(KEY, guide=given))

    def likeness(image):
        return np.corrcoef(image[:-6, :, 1].ravel(), image[6:, :, 1].ravel())[0, 1]

    enlarged = np.repeat(given, 2, axis=0)
    assert result.shape == (*SHAPE, 3)
    assert abs(likeness(result) - likeness(given)) < abs(likeness(result) - likeness(enlarged))


@pytest.mark.exhaustive
def test_expanding_twice_is_expanding_the_first_result():
    generator = texjax.load_generator("expand")
    given = generator.exemplar[:16, :24]
    once = generator.sample(jax.random.fold_in(KEY, 1), guide=given)
    twice = generator.sample(KEY, guide=given, times=2)
    assert twice.shape == (64, 96, 3)
    np.testing.assert_array_equal(twice, generator.sample(KEY, guide=once))


@pytest.mark.parametrize(
    ("name", "guide", "times", "shape"),
    [
        ("texturenet", None, 1, (512, 512)),
        ("cooc", np.zeros((10, 40, 3)), 1, (512, 512)),
        ("spade", None, 1, (512, 512)),
        ("spade", np.zeros((10, 40, 1)), 1, (256, 1024)),
        ("expand", np.zeros((10, 40, 3)), 3, (80, 320)),
    ],
)
def test_the_default_size_follows_the_guide(name, guide, times, shape):
    assert texjax.load_generator(name).shape_for(guide, times=times) == shape


@pytest.mark.parametrize(
    ("name", "times", "named"),
    [("cooc", 2, "for expand generators"), *(("expand", n, "from 1 to 8") for n in (0, 9, 1.5))],
)
def test_a_wrong_number_of_doublings_is_refused(name, times, named):
    with pytest.raises(texjax.InputError, match=named):
        texjax.load_generator(name).sample(KEY, times=times)


def test_varied_inputs_keep_what_they_should():
    image = np.float32(np.arange(64 * 66).reshape(64, 66, 1) / 20000 + 0.4)
    shuffled = np.asarray(texjax.shuffle_tiles(KEY, image))
    np.testing.assert_array_equal(np.sort(shuffled, None), np.sort(image[:, :64], None))
    assert np.mean(shuffled != image[:, :64]) > 0.5
    crop = np.asarray(texjax.random_crop(KEY, image, 9))
    np.testing.assert_allclose(crop - crop[0, 0], image[:9, :9] - image[0, 0], atol=1e-6)
    noise = np.asarray(texjax.add_perlin(KEY, image, 0.1, spacing=16)) - image
    assert abs(noise[::16, ::16]).max() < 1e-6 < 0.02 < noise.std() < 0.1
    assert abs(np.diff(noise, axis=0)).max() < 0.03


@pytest.mark.parametrize(
    ("spoil", "named"),
    [
        (lambda data: data[:-5], "cut short"),
        (lambda data: data[:-5] + b"12345", "checksum"),
        (lambda data: data.replace(b'"version":"1"', b'"version":"3"'), "version 3"),
        (lambda data: pickle.dumps({"a": 1}), "not a generator"),
    ],
    ids=["short", "altered", "newer", "pickle"],
)
def test_a_bad_file_is_refused_by_name(spoil, named, tmp_path):
    file = tmp_path / "g.safetensors"
    file.write_bytes(spoil(texjax.examples.generator_path("cooc").read_bytes()))
    with pytest.raises(texjax.InputError, match=f"g.safetensors.*{named}"):
        texjax.load_generator(file)


def test_a_saved_generator_keeps_its_depth_and_profile(cooc, tmp_path):
    cooc.replace(bits=16, profile=b"\0icc").save(tmp_path / "g")
    again = texjax.load_generator(tmp_path / "g")
    assert (again.bits, again.profile, again.model) == (16, b"\0icc", cooc.model)

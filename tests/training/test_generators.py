"""The shipped generators, and all that is done with one."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import texjax
from tests.compiling import jit_for_one_call
from tests.training.tiny import KEY
from texjax.models.cooc import Cooccurrences
from texjax.training.conditions import extremes

SHAPE = 256, 256
# The mean level of six squares along the top of a sample, as release 7a3bd7e drew them.
LEVELS = {
    "cooc": [81, 100, 120, 111, 108, 100],
    "expand": [134, 130, 139, 134, 136, 137],
    "texturenet": [135, 133, 134, 131, 132, 132],
    "spade": [88, 100, 86, 104, 104, 105],
    "cooc-small": [91, 90, 96, 66, 88, 108],
    "expand-small": [138, 130, 133, 132, 135, 131],
}
RAMP = np.float32(np.indices((8, 64, 1))[1] / 63)


@pytest.fixture(scope="module")
def cooc():
    return texjax.load_generator("cooc")


def matrix(generator, image):
    return np.ravel(texjax.cooccurrence_matrix(image, generator.palette))


def roughness(image):
    return np.sqrt(np.mean(np.diff(image, axis=0) ** 2))


@pytest.mark.parametrize("name", texjax.examples.GENERATORS + texjax.examples.SMALL_GENERATORS)
def test_a_shipped_generator_is_small_sharp_unchanged_and_differs_with_the_key(name):
    assert texjax.examples.generator_path(name).stat().st_size < 3_000_000
    generator = texjax.load_generator(name)
    first, second = (np.asarray(generator.sample(key, SHAPE)) for key in jax.random.split(KEY))
    pinned = first
    if name == "cooc-small":  # under the random guide that it had in that release
        key = jax.random.split(KEY)[0]
        old = Cooccurrences().default(jax.random.split(key)[1], generator.weights.constants, SHAPE)
        pinned = np.asarray(generator.sample(key, SHAPE, old))
    levels = 255 * pinned[:32, :192].reshape(32, 6, 32, -1).mean((0, 2, 3))
    np.testing.assert_allclose(levels, LEVELS[name], atol=1)
    if name == "expand-small":  # As in the paper, its input lays it out. A key gives only grain.
        assert abs(first - second).mean() > 0.005
        second = np.asarray(generator.sample(KEY, SHAPE, generator.exemplar[::-1]))
    assert generator.model.name == name.removesuffix("-small")
    assert roughness(first) == pytest.approx(roughness(generator.exemplar), rel=0.2)
    assert abs(first - second).mean() > 0.5 * generator.exemplar.std((0, 1)).mean()


def test_the_small_cooc_shows_no_grid_under_its_random_guide():
    generator, window = texjax.load_generator("cooc-small"), np.hanning(64)

    def grid_power(key):
        """At periods of 8 and 4 pixels, in the worst square."""
        grey = np.asarray(generator.sample(key, SHAPE)).mean(-1)
        squares = grey.reshape(4, 64, 4, 64).swapaxes(1, 2)
        squares = (squares - squares.mean((2, 3), keepdims=True)) * np.outer(window, window)
        powers = abs(np.fft.fft2(squares)) ** 2
        return powers[..., [0, 8, 0, 16], [8, 0, 16, 0]].sum(-1).max()

    assert max(map(grid_power, jax.random.split(KEY, 24))) < 400  # Under the fast preset's, 830.


@pytest.mark.long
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
    np.testing.assert_allclose(texjax.mix_noise(*noises, 1), noises[1], atol=1e-6)
    assert abs(far - cooc.draw(noises[1], SHAPE, guide)).mean() < 1e-3 < abs(far - first).mean()
    assert abs(near - first).mean() < 0.5 * abs(far - first).mean()
    assert texjax.mix_noise(*noises, 0.5).std() == pytest.approx(1, abs=0.02)


def test_pytorch_tensors_are_taken_for_arrays(cooc):
    torch, picture = pytest.importorskip("torch"), np.asarray(cooc.exemplar[:40, :40])
    noise, tensor = cooc.noise(KEY, SHAPE), extremes(cooc)[0]
    for function, *arrays in [
        (lambda x, y: cooc.draw(x, SHAPE, y), noise, tensor),
        (lambda x: cooc.sample(KEY, SHAPE, x), picture),
        (texjax.mix_noise, noise, noise, 0.5),
        (texjax.mix_conditions, tensor, tensor, 0.5),
        (lambda x, factor: texjax.edit_bin(x, 0, 1, factor), tensor, 2.0),
        (lambda x: texjax.random_crop(KEY, x, 9), picture),
        (texjax.recolour, picture, picture),
    ]:
        tensors = (torch.tensor(np.float32(x), requires_grad=True) for x in arrays)
        np.testing.assert_array_equal(function(*tensors), function(*arrays))


@pytest.mark.usefixtures("x64")
def test_what_steers_a_generator_is_float32_in_64_bit_mode(cooc):
    def steer(image, matrix):
        noise = np.zeros(cooc.noise(KEY, (8, 8)).shape)
        return (
            cooc.draw(texjax.mix_noise(noise, noise, np.float64(0.5)), (8, 8), image),
            cooc.condition(matrix),
            texjax.edit_bin(matrix, 0, 1, np.float64(2), region=image[..., 0]),
            texjax.lay_out([matrix], [[0, 0]]),
            texjax.random_crop(KEY, image, 9),
            texjax.shuffle_tiles(KEY, image),
            texjax.add_perlin(KEY, image, np.float64(0.1)),
            texjax.recolour(image, image),
        )

    found = jax.eval_shape(steer, np.zeros((64, 64, 3)), np.eye(4))
    assert [x.dtype.name for x in found] == ["float32"] * 8


@pytest.mark.parametrize(
    ("name", "noise", "guide", "named"),
    [
        ("texturenet", (24, 24, 48), RAMP, "takes no input"),
        ("spade", (24, 24, 48), None, "needs a guide"),
        ("spade", (24, 24, 8), RAMP, r"has shape \(24, 24, 48\)"),
        ("expand", (24, 24, 48), RAMP[:7], "needs 8 pixels"),
    ],
)
def test_a_wrong_guide_or_noise_is_refused(name, noise, guide, named):
    with pytest.raises(texjax.InputError, match=named):
        texjax.load_generator(name).draw(np.zeros(noise), (64, 64), guide)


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


def test_the_small_expand_adds_rows_of_bricks():
    generator = texjax.load_generator("expand-small")

    def rows(image):
        lines = np.mean(image, axis=(1, 2))
        return abs(np.fft.rfft(lines - lines.mean()))[4:].argmax() + 4

    assert rows(generator.sample(KEY)) == pytest.approx(2 * rows(generator.exemplar), abs=2)


@pytest.mark.long
@pytest.mark.parametrize("name", texjax.examples.SMALL_GENERATORS)
def test_a_picture_that_is_painted_in_blocks_is_what_one_pass_gives(name):
    generator, shape = texjax.load_generator(name), (64, 544)
    model, (params, _, constants) = generator.model, generator.weights
    noise, guide = generator.noise(KEY, shape), np.tile(generator.exemplar[:32, :136], (1, 2, 1))

    @jit_for_one_call
    def whole(noise):
        encoded = model.encode(constants, model.check_guide(constants, guide), shape)
        cells = model.inputs(constants, noise, encoded, shape)
        network = model.networks(constants)["generator"]
        fake = network.apply({"params": params}, cells[None], False, method=model.generate)
        return model.to_image(constants, fake[0]).clip(0, 1)

    np.testing.assert_allclose(generator.draw(noise, shape, guide), whole(noise), atol=1e-4)


def test_expanding_twice_is_expanding_the_first_result():
    generator = texjax.load_generator("expand-small")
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
        (lambda data: data.replace(b'"version":"1"', b'"version":"9"'), "version 9"),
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

"""The fast patch method. Most cases share the sizes of one compiled program, to stay quick."""

from itertools import pairwise

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import ndimage

import texjax
from tests import quick
from tests.compiling import jit_for_one_call
from tests.pictures import cells, example, mottled_share, sharpness
from texjax.images.exemplar import Canvas, Exemplar
from texjax.patch import fast
from texjax.runtime.stepwise import Stepwise

KEY = jax.random.key(0)


def make(exemplar, shape=(512, 512), key=KEY, **options):
    return np.asarray(quick.synthesize(key, exemplar, shape, **options))


def with_and_without(part, exemplar):
    """A result, and the same with its patches' `biases` or `shifts` set to zero."""
    field = fast.find_field(KEY, Exemplar(exemplar), Canvas((512, 512)), {}, Stepwise())
    matches = field.matches._replace(**{part: 0 * getattr(field.matches, part)})
    return np.asarray(field.draw()), np.asarray(field._replace(matches=matches).draw())


def grainy(image, amount=0.03):
    noise = np.random.default_rng(0).normal(0, amount, image.shape)
    return np.clip(image + noise, 0, 1).astype(np.float32)


@pytest.mark.parametrize("name", ["leaves", "stones"])
def test_a_result_is_as_sharp_as_the_exemplar_and_has_its_colours(name):
    exemplar = example(name)
    result = make(exemplar)
    assert 0.95 < sharpness(result) / sharpness(exemplar) < 1.05
    quantiles = (np.quantile(image, [0.1, 0.5, 0.9], axis=(0, 1)) for image in (result, exemplar))
    np.testing.assert_allclose(*quantiles, atol=0.02)


def test_a_result_is_made_of_many_pieces_and_none_is_half_the_exemplar():
    exemplar = example("leaves")
    found = fast.find_field(KEY, Exemplar(exemplar), Canvas((512, 512)), {}, Stepwise())
    offsets = np.asarray(found.matches.offsets)[:128, :128].reshape(-1, 2)
    areas = found.stride**2 * np.unique(offsets, axis=0, return_counts=True)[1]
    assert areas[areas > 32**2].sum() > 0.4 * 512**2
    assert np.sum(areas > 32**2) > 15
    assert areas.max() < 0.5 * exemplar[..., 0].size


@pytest.mark.parametrize("grid", [None, "none"])
def test_bricks_stay_in_straight_rows(grid):
    y, x = np.indices((256, 256))
    mortar = (y % 19 < 3) | ((x + y // 19 % 2 * 23) % 46 < 3)
    result = make(grainy(np.where(mortar[..., None], 0.9, [0.7, 0.3, 0.2])), grid=grid)
    courses = (result[..., 2] > 0.55).mean(axis=1)
    assert ((courses > 0.97) | (courses < 0.15)).all()
    assert set(np.diff(np.flatnonzero(courses > 0.5))) == {1, 17}


@pytest.mark.parametrize("grid", [None, "none"])
def test_a_grid_that_is_wider_than_a_block_overlap_stays_in_step(grid):
    y, x = np.indices((256, 256))
    lines = (y % 70 < 3) | (x % 70 < 3)
    result = make(grainy(np.where(lines[..., None], 0.1, [0.7, 0.6, 0.5]), 0.08), grid=grid)
    dark = result.mean(-1) < 0.35
    assert np.mean(dark[70:, 70:][dark[:-70, :-70]]) > 0.9


def test_requilting_lowers_the_seam_error(monkeypatch):
    def broken_ends(result):
        """Steps that are larger than almost any in the exemplar."""
        return sum(np.sum(abs(np.diff(result, axis=axis)) > limit) for axis in (0, 1))

    random = np.random.default_rng(0)
    places = np.stack(np.indices((256, 256)), -1)[:, :, None]
    distances = np.sort(np.linalg.norm(places - random.uniform(0, 256, (40, 2)), axis=-1))
    cracks = np.exp(-(((distances[..., 1] - distances[..., 0]) / 9) ** 2))
    exemplar = grainy(np.repeat(cracks[..., None], 3, -1), 0.002)
    limit = np.quantile(abs(np.diff(exemplar, axis=0)), 0.9999)

    requilted = broken_ends(make(exemplar))
    monkeypatch.setattr(fast, "LARGE", None)  # the only kind of block that is re-quilted
    assert requilted < 0.8 * broken_ends(make(exemplar))


def test_uneven_light_leaves_no_steps_between_pieces():
    y, x = np.indices((256, 256))
    dots = ((y % 32 - 16) ** 2 + (x % 32 - 16) ** 2 < 30)[..., None]
    exemplar = np.where(dots, 0, 0.8 + (x + y)[..., None] / 4000 * np.ones(3)).astype(np.float32)

    def steps(result):
        differences = abs(result[4:] - result[:-4])
        return np.mean(differences[differences < 0.1] ** 2)

    blended, unblended = map(steps, with_and_without("biases", exemplar))
    assert blended < 0.6 * unblended


def test_a_brick_that_is_made_of_two_has_one_colour():
    exemplar = cells()
    result = make(exemplar)
    assert mottled_share(exemplar) == 0
    assert mottled_share(result) < 0.15


def test_thin_lines_that_are_unevenly_spaced_cross_seams_smoothly():
    y, x = np.indices((256, 256, 1))[:2]
    rows = np.cumsum(np.random.default_rng(0).uniform(17, 20, 16)) - 12
    lines = np.exp(-((y + x / 70 - rows) ** 2) / 2).sum(-1, keepdims=True)
    exemplar = grainy(0.7 - 0.5 * lines * np.ones(3), 0.005)

    def jogs(image):
        """The steepest changes along the lines. A jog of a pixel is 0.3."""
        return np.quantile(abs(image[:, 2:] - image[:, :-2]).mean(-1), 0.9999)

    registered, unregistered = map(jogs, with_and_without("shifts", exemplar))
    assert registered < 0.1
    assert unregistered > 0.15


@pytest.mark.long
def test_uneven_rows_never_slip_and_a_stain_is_not_stamped_all_over():
    exemplar = example("bricks").copy()
    exemplar[130:150, 130:150] = 0.8, 0.1, 0.1
    result = make(exemplar, (2048, 2048))
    stains, count = ndimage.label(ndimage.binary_opening(result[..., 0] - result[..., 1] > 0.3))
    assert 0 < count < 15  # of 50 that its share of the area would give

    # Where a row ends, the phase of the rows turns full circle.
    grey = (result.mean(-1) - result.mean())[::2, ::8] * (stains == 0)[::2, ::8]
    carrier = np.exp(2j * np.pi * np.arange(1024)[:, None] / 18)
    z = ndimage.gaussian_filter(grey * carrier, (24, 6))[40:-40:4, 10:-10]
    loop = z[:-1, :-1], z[1:, :-1], z[1:, 1:], z[:-1, 1:], z[:-1, :-1]
    assert abs(sum(np.angle(b / a) for a, b in pairwise(loop))).max() < 1


def test_a_key_repeats_its_result_and_another_gives_another():
    exemplar = example("leaves")
    first = make(exemplar)
    np.testing.assert_array_equal(first, make(jnp.asarray(exemplar), key=jax.random.PRNGKey(0)))
    assert np.mean(first == make(exemplar, key=jax.random.key(1))) < 0.1


def test_jit_and_vmap_give_the_same_with_the_key_and_the_exemplar_traced():
    """Under `jit` nothing is padded, so this also shows that padding changes no pixel."""
    exemplars = np.stack([example(name)[:200, :220] for name in ("leaves", "stones")])
    keys = jax.random.split(KEY)
    batch = jit_for_one_call(jax.vmap(lambda key, image: quick.synthesize(key, image, (300, 333))))
    for found, key, exemplar in zip(batch(keys, exemplars), keys, exemplars, strict=True):
        np.testing.assert_allclose(found, make(exemplar, (300, 333), key), atol=1e-4)


def test_a_photo_of_another_size_compiles_nothing(caplog):
    make(example("leaves"))
    with jax.log_compiles():
        make(example("stones")[:201, :277])
        assert "Compiling" not in caplog.text
        make(example("stones"), (123, 45))
        assert "Compiling" in caplog.text


@pytest.mark.parametrize(("size", "shape"), [((170, 447), (1, 1)), ((448, 448), (511, 3))])
def test_any_size_comes_out_exactly_and_shows_nothing_from_beyond_the_exemplar(size, shape):
    exemplar = np.random.default_rng(0).uniform(0.7, 0.9, (*size, 3))
    result = make(exemplar, shape)
    assert (result.shape, result.dtype) == ((*shape, 3), np.float32)
    assert result.min() > 0.6


@pytest.mark.long
@pytest.mark.parametrize(("size", "shape"), [((16, 300, 1), (70, 530)), ((30, 25, 1), (7, 5))])
def test_tiny_and_narrow_exemplars_work(size, shape):
    result = make(np.random.default_rng(0).uniform(0.7, 0.9, size), shape)
    assert result.shape == (*shape, 1)
    assert result.min() > 0.6
    assert result.std() > 0.03


def test_a_large_photo_keeps_its_scale_and_its_finest_detail():
    exemplar = grainy(np.kron(example("stones"), np.ones((4, 4, 1)))[:1023, :897])
    reports = []
    result = make(exemplar, (1400, 1100), progress=lambda *report: reports.append(report))
    assert 0.95 < sharpness(result) / sharpness(exemplar) < 1.05
    assert result.shape == (1400, 1100, 3)
    shares = [done / total for done, total in reports]
    assert shares == sorted(shares)
    assert (len(shares) > 10, shares[-1]) == (True, 1)


@pytest.mark.long
def test_a_large_result_does_not_settle_into_stripes():
    patchy = example("leaves") * np.linspace(0.4, 1, 288, dtype=np.float32)[None, :, None]
    blocks = make(patchy, (3072, 3072))[1024:, 1024:].reshape(64, 32, 64, -1).mean(axis=(1, 3))
    power = abs(np.fft.fft2(blocks - blocks.mean())) ** 2
    assert power.max() < 0.02 * power.sum()


def test_a_flat_colour_stays_flat():
    flat = np.full((256, 256, 3), [0.2, 0.4, 0.6], np.float32)
    np.testing.assert_allclose(make(flat), np.full((512, 512, 3), [0.2, 0.4, 0.6]), atol=1e-6)


def test_transparent_pixels_are_never_copied_and_alpha_stays_with_its_pixel():
    grey = example("leaves").mean(-1, keepdims=True) / 2
    exemplar = np.concatenate([grey, grey + 0.5], -1)
    exemplar[60:200, 100:130] = exemplar[230:, :90] = 1, 0
    result = make(exemplar)
    assert result[..., 1].min() >= 0.5
    across = np.diff(result, axis=1)  # only the colour is levelled
    assert np.mean(abs(across[..., 1] - across[..., 0])) < 0.002

    exemplar[::12] = 1, 0
    with pytest.raises(texjax.InputError, match="opaque square"):
        make(exemplar)


def test_an_exemplar_whose_top_left_is_transparent_is_not_one_block_over_and_over():
    exemplar = np.pad(
        example("leaves")[:150, :150, :1], ((0, 0), (0, 0), (0, 1)), "constant", constant_values=1
    )
    result = make(np.pad(exemplar, ((0, 0), (295, 0), (0, 0))))[..., 0]
    power = abs(np.fft.rfft2(result - result.mean())) ** 2
    assert power.max() < 0.02 * power.sum()

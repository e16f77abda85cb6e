"""Tiles that meet each other, and two textures that meet under a mask."""

import itertools
from functools import partial

import jax
import numpy as np
import pytest

import texjax
from tests import quick
from tests.cli.in_process import run
from tests.pictures import example, floor, mottled_share, seam, slab_sizes, smooth_map

KEY, SHAPE = jax.random.key(0), (256, 320)
LEAVES, SLABS = example("leaves"), floor().clip(0, 1)
HEIGHT = smooth_map((256, 256), sigma=4)
RAMP = np.broadcast_to(np.linspace(-0.3, 1.3, 100, dtype=np.float32).clip(0, 1), (80, 100))
GREEN = SLABS * np.float32([[[0, 1, 0]]])


@pytest.fixture(autouse=True)
def _in_a_folder_with_pictures(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name, picture in {"a": SLABS, "b": GREEN, "a_height": HEIGHT, "mask": RAMP}.items():
        texjax.write_image(f"{name}.png", picture.reshape(*picture.shape[:2], -1))


def step(first, second):
    """The change over the four pixels around a join, beside that elsewhere, on the worse axis."""
    pairs = (first, second), (first.swapaxes(0, 1), second.swapaxes(0, 1))
    fields = (np.concatenate(pair) for pair in pairs)
    changes = (abs(np.diff(field, axis=0)).mean((1, 2)) for field in fields)
    return max(each[len(each) // 2 - 2 :][:5].max() / each.mean() for each in changes)


def test_any_two_joined_tiles_meet_with_their_maps_and_differ_inside():
    material = texjax.Material(LEAVES, {"height": smooth_map(LEAVES.shape[:2], sigma=4)})
    colours, maps = quick.synthesize(KEY, material, (512, 512), tile=True, joined=3)
    for tiles in map(np.asarray, (colours, maps["height"])):
        for first, second in itertools.permutations(tiles, 2):
            assert step(first, second) < 1.5
            assert np.corrcoef(first[..., 0].ravel(), second[..., 0].ravel())[0, 1] < 0.3


@pytest.mark.parametrize("bond", [0, 0.5])
def test_a_lattice_runs_on_through_the_joins(bond):
    a, b, c = np.asarray(texjax.synthesize(KEY, floor(bond=bond), SHAPE, tile=True, joined=3))
    field = np.concatenate([np.concatenate(row, axis=1) for row in ((a, b), (c, a), (b, c))])
    np.testing.assert_allclose(slab_sizes(field) / np.array([[61, 61, 1]]), 1, atol=0.04)
    assert mottled_share(field) == 0
    assert abs(a - b).mean() > 0.03


def test_the_commands_joined_tiles_are_the_librarys_and_they_can_be_traced():
    run("synth a.png -o t.png --size 320x256 --tile --count 3 --joined")
    make = partial(quick.synthesize, shape=SHAPE, tile=True, joined=3)
    tiles = make(KEY, texjax.read_image("a.png"))
    np.testing.assert_allclose(texjax.read_image("t-2.png"), tiles[2], atol=1 / 255)
    assert jax.eval_shape(make, KEY, LEAVES).shape == tiles.shape


@pytest.mark.parametrize("tile", [False, True])
def test_a_mask_shares_the_result_by_its_greys_with_no_cross_fade(tile):
    result = np.asarray(texjax.synthesize(KEY, [SLABS, GREEN], SHAPE, mask=RAMP, tile=tile))
    second = result[..., 0] == 0
    assert result[~second][:, 0].min() > 0.1
    shares = second.mean(0)
    assert shares[40:55].max() == 0 and shares[-55:-40].min() == 1  # noqa: PT018
    assert 0.25 < shares[130:190].mean() < 0.75
    assert not tile or abs(shares[0] - shares[-1]) < 0.15


def test_the_higher_of_two_materials_shows_and_maps_go_with_their_colour():
    first = texjax.Material(SLABS, {"stone_height": SLABS[..., :1]})
    second = texjax.Material(GREEN, {"moss_disp": 0 * HEIGHT + 0.5})
    faint = np.full((8, 8), 0.09, np.float32)
    colour, maps = texjax.synthesize(KEY, [first, second], SHAPE, mask=faint, tile=True)
    moss = colour[..., 0] == 0
    np.testing.assert_allclose(maps["stone_height"][moss], 0.5, atol=1e-5)
    np.testing.assert_allclose(maps["stone_height"][~moss], colour[~moss][:, :1], atol=1e-5)
    assert np.mean(colour[~moss][:, 0] < 0.4) < 0.02 < moss.mean()  # It has filled the joints.
    assert seam(np.float32(moss)) < 1.5


def test_the_command_takes_a_mask_and_a_batch_of_masks_can_be_traced():
    run("synth a.png b.png --mask mask.png -o out.png --size 320x256")
    red = texjax.read_image("out.png")[..., 0]
    assert red[:, :40].min() > 0 == red[:, -40:].max()
    make = jax.vmap(lambda mask: texjax.synthesize(KEY, [SLABS, GREEN], SHAPE, mask=mask))
    assert jax.eval_shape(make, np.stack([RAMP, RAMP])).shape == (2, *SHAPE, 3)


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("a.png --joined --count 3", "Give --tile --count 4"),
        ("a.png --joined --tile", "Give --tile --count 4"),
        ("a.png --joined --tile --count 2 --method gram", "Choose patch"),
        ("a.png --mask mask.png", "Give two"),
        ("a.png b.png --mask mask.png --maps a_height.png", "a.png has a map of height, and b.png"),
    ],
)
def test_a_mistake_is_refused_with_its_remedy(words, message):
    with pytest.raises(texjax.InputError, match=message):
        run(f"synth {words} -o out.png")

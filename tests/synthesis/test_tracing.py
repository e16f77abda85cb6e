"""Every method is one program, and traced input gives what input with values gives."""

import io

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from PIL import Image

import texjax
from tests.marks import outside_ci
from tests.pictures import example
from texjax.guides.maps import make_guides
from texjax.inputs.guides import check_guides
from texjax.inputs.normal_maps import find_normals
from texjax.synthesis.exemplars import without_alpha

KEY, SHAPE = jax.random.key(0), (48, 48)
LEAVES = example("leaves")[:144:3, :144:3]
Y, X = np.indices((48, 48, 1), np.float32)[:2] / 47
REGIONS = (X > 0.3).astype(np.uint8) + (Y > 0.7)
COLOURS = np.float32([[1, 0, 0], [0, 0.4, 0], [0.2, 0.2, 1]])[REGIONS[..., 0]]
STROKES = np.float32(abs(X - Y) > 0.03)


@pytest.mark.parametrize("preset", ["fast", *outside_ci("paper")])
@pytest.mark.parametrize("name", ["gram", "deepcorr", "guided", "transfer"])
def test_a_batch_is_one_program_whose_size_does_not_grow_with_its_steps(name, preset, vgg):
    def size(steps):
        def make(key, exemplar, guide, vgg):
            options = {"preset": preset, "steps": steps, "backbone": vgg}
            if name == "transfer":
                return texjax.transfer(key, exemplar, guide, **options)
            options |= {"progression": (guide, guide)} if name == "guided" else {}
            return texjax.synthesize(key, exemplar, SHAPE, method=name, **options)

        batch = jax.random.split(KEY), np.stack([LEAVES] * 2), np.stack([X, Y])
        program = jax.make_jaxpr(jax.vmap(make, (0, 0, 0, None)))(*batch, vgg)
        assert program.out_avals[0].shape == (2, 48, 48, 3)
        return str(program).count(" = ")

    assert size(12) == size(1000)


def jpeg(picture):
    file = io.BytesIO()
    Image.fromarray(np.uint8(255 * picture)).resize((192, 192)).save(file, "JPEG", quality=90)
    return np.asarray(Image.open(file))


@pytest.mark.parametrize(
    "guides",
    [
        {"labels": (REGIONS, REGIONS[::-1])},
        {"labels": (COLOURS, COLOURS[:, ::-1])},
        {"labels": (X > 0.5, Y > 0.5)},
        {"progression": (np.uint16(60000 * X), Y)},
        {"orientation": STROKES},
        {"orientation": X},
        {"orientation": np.dstack([X, Y, 0 * X])},
        {"orientation": np.dstack([X, -Y])},
    ],
    ids=lambda guides: next(iter(guides)),
)
def test_a_traced_guide_is_read_as_one_with_values_is(guides):
    def read(guides):
        (maps,) = make_guides(check_guides(**guides), LEAVES, (60, 72), paper=False).values()
        return maps[:2]

    for traced, wanted in zip(jax.jit(read)(guides), read(guides), strict=True):
        np.testing.assert_allclose(traced[..., : wanted.shape[-1]], wanted, atol=1e-3)
        assert not traced[..., wanted.shape[-1] :].any()


def test_a_traced_label_map_may_be_noisy_or_stand_beside_one_with_values():
    def read(source, target):
        return make_guides(check_guides((source, target)), LEAVES, SHAPE, paper=False)["labels"][:2]

    noisy = jpeg(COLOURS)
    for source, target in (
        jax.jit(read)(noisy, COLOURS),
        jax.jit(lambda source: read(source, noisy))(COLOURS),
        jax.jit(lambda target: read(noisy, target))(noisy),
    ):
        assert len(np.unique(source.reshape(48 * 48, -1), axis=0)) == 3
        assert np.mean((source != target).any(-1)) < 0.01


def test_a_network_never_sees_what_is_under_transparency(vgg):
    hole = np.hypot(Y - 0.5, X - 0.4) < 0.25
    black, white = (np.dstack([np.where(hole, x, LEAVES), ~hole]).astype("f4") for x in (0, 1))
    method = texjax.make_method("gram", preset="paper", steps=3, layers=["relu1_1"])

    def make(exemplar, vgg):
        return texjax.synthesize(KEY, exemplar, SHAPE, method=method, backbone=vgg)

    np.testing.assert_allclose(jax.jit(make)(black, vgg), make(white, vgg), atol=1e-3)


def test_the_fill_keeps_a_pattern_in_step_and_brings_its_maps():
    y, x = np.indices((96, 96, 1))[:2]
    lines = np.float32((y % 13 < 3) | (x % 17 < 3))
    shown = (np.hypot(y - 50, x - 40) > 25) & (x < 85)
    colour, maps = without_alpha(
        texjax.Material(np.dstack([lines * shown, shown]), {"m": 1 - lines})
    )
    np.testing.assert_allclose(colour, lines, atol=1e-5)
    np.testing.assert_allclose(maps["m"], 1 - lines, atol=1e-5)


def test_a_traced_normal_map_is_known_by_its_content():
    flat = np.float32(np.broadcast_to([0.5, 0.5, 1], (48, 48, 3)))
    known = jax.vmap(lambda picture: find_normals("a", picture).in_red)(jnp.stack([flat, LEAVES]))
    assert known.tolist() == [True, False]


@pytest.mark.exhaustive
def test_a_traced_material_with_labels_and_flips_gives_what_one_with_values_does():
    leaves = example("leaves")[:160, :160]
    vectors = np.dstack([leaves[..., :2] - leaves[..., :2].mean((0, 1)), np.ones((160, 160))])
    bumps = np.float32(vectors / np.linalg.norm(vectors, axis=-1, keepdims=True) / 2 + 0.5)
    given = texjax.Material(leaves, {"a": bumps, "b": leaves}), (COLOURS, COLOURS[::-1])

    def make(material, labels):
        return texjax.synthesize(KEY, material, (160, 160), labels=labels, flips=True)

    for traced, wanted in zip(
        *map(jax.tree.leaves, (jax.jit(make)(*given), make(*given))), strict=True
    ):
        assert np.mean(abs(traced - wanted) > 1e-3) < 0.01

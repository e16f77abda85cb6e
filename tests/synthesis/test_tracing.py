"""Every method is one program, and traced input gives what input with values gives."""

import io

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from PIL import Image

import texjax
from tests import quick
from tests.compiling import jit_for_one_call
from tests.end_to_end import without_flow  # noqa: F401
from tests.pictures import example
from texjax.inputs.guides import check_guides
from texjax.inputs.materials import MaterialOptions
from texjax.inputs.normal_maps import find_normals
from texjax.inputs.requests import Options, check_request
from texjax.synthesis.exemplars import make_guides, prepare, without_alpha

KEY, SHAPE = jax.random.key(0), (48, 48)
LEAVES = example("leaves")[:144:3, :144:3]
Y, X = np.indices((48, 48, 1), np.float32)[:2] / 47
REGIONS = (X > 0.3).astype(np.uint8) + (Y > 0.7)
COLOURS = np.float32([[1, 0, 0], [0, 0.4, 0], [0.2, 0.2, 1]])[REGIONS[..., 0]]
STROKED = np.where(abs(X - 0.6) < 0.02, np.float32([1, 1, 0]), COLOURS)
STROKES = np.float32(abs(X - Y) > 0.03)


@pytest.mark.long
@pytest.mark.parametrize("preset", ["fast", "paper"])
@pytest.mark.parametrize("name", ["gram", "deepcorr", "guided", "transfer"])
def test_a_batch_is_one_program_whose_steps_are_loops(name, preset, vgg):
    def make(key, exemplar, guide, vgg):
        options = {"preset": preset, "steps": 997, "backbone": vgg}
        if name == "transfer":
            return texjax.transfer(key, exemplar, guide, **options)
        options |= {"progression": (guide, guide)} if name == "guided" else {}
        return texjax.synthesize(key, exemplar, SHAPE, method=name, **options)

    batch = jax.random.split(KEY), np.stack([LEAVES] * 2), np.stack([X, Y])
    program = jax.make_jaxpr(jax.vmap(make, (0, 0, 0, None)))(*batch, vgg)
    assert program.out_avals[0].shape == (2, 48, 48, 3)
    parts = [each.params["jaxpr"] for each in program.eqns if each.primitive.name == "jit"]
    loops = [each.params for part in parts for each in part.eqns if each.primitive.name == "scan"]
    assert sum(loop["length"] for loop in loops if loop["unroll"] == 1) >= 997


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
        {"labels": (jpeg(STROKED), jpeg(STROKED[::-1]))},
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


def test_a_traced_label_map_may_stand_beside_one_with_values():
    noisy = jpeg(COLOURS)
    wanted = check_guides((noisy, noisy)).labels.source
    assert len(np.unique(wanted)) == 3
    found = jax.jit(lambda x: [check_guides(pair).labels[:2] for pair in ((x, noisy), (noisy, x))])
    np.testing.assert_array_equal(found(noisy), [[wanted] * 2] * 2)


class Unmoved:
    """A nearest-neighbour field that leaves every pixel in its place."""

    draw_map = copy = staticmethod(lambda pixels, *_: jnp.asarray(pixels))


def there_and_back(given, *, tile=False, scale=None, guides=(), **material):
    """What every method is given, and what would come back if its result were that exemplar."""
    options = Options(tile=tile, scale=scale, material=MaterialOptions(**material))
    request = check_request(given, SHAPE, options._replace(guides=check_guides(**dict(guides))))
    prepared = prepare(given, request)
    pixels, lattice = prepared.exemplar.pixels, prepared.canvas.lattice
    return {
        "pixels": pixels,
        "matched maps": prepared.working.matched_maps,
        "guides": {kind: pair[:2] for kind, pair in prepared.guides.items()},
        "lattice": lattice.sinusoids.amplitudes if lattice else np.zeros(2, np.float32),
        "result": prepared.finish((jnp.asarray(pixels), Unmoved)),
    }


WIRES, HDR = np.float32((47 * (X + Y)).round() % 8 < 2), LEAVES**2 * np.float32(1 + 300 * (X > 0.9))
ROWS = [LEAVES / 8 + np.float32(0.4 + 0.4 * np.sin(2 * np.pi * 47 * Y / n)) for n in (8, 8.7)]
# Each list is traced once, so that one program has to tell its members apart.
UNUSUAL = {
    "ranges": ([LEAVES, HDR, LEAVES - 0.5, LEAVES / 1000, 0 * LEAVES + 7.5], {}),
    "a height in metres": ([120 + 30 * X, X], {}),
    "maps": (
        [texjax.Material(LEAVES, {"m": m}) for m in (LEAVES, 120 + 30 * LEAVES, 2 * LEAVES - 1)],
        {},
    ),
    "a cut-out": (
        [np.dstack([x, a]) for x in (LEAVES, HDR) for a in (WIRES, X)],
        {"alpha": "data"},
    ),
    "transparency": ([np.dstack([HDR, X > 0.2]), np.dstack([LEAVES, 1 + 0 * X])], {"scale": 0.8}),
    "several": ([[LEAVES, 3 * X], [LEAVES, X]], {}),
    "a tile": ([LEAVES, *ROWS], {"tile": True}),
    "kept colours": ([LEAVES, *ROWS], {"tile": True, "keep_colours": True}),
    "a strip": ([HDR, ROWS[1].swapaxes(0, 1)], {"tile": "x"}),
    "guides": (
        [LEAVES],
        {"guides": {"labels": (COLOURS, COLOURS), "progression": ("auto", X), "orientation": X}},
    ),
}


@pytest.mark.parametrize("kind", UNUSUAL)
def test_under_jit_a_method_is_given_what_it_is_given_eagerly(kind):
    cases, options = UNUSUAL[kind]
    traced = jax.jit(lambda given: there_and_back(given, **options))
    for given in cases:
        wanted = there_and_back(given, **options)
        chex.assert_trees_all_close(traced(given), wanted, rtol=1e-3, atol=1e-4)
        assert -1e-6 <= wanted["pixels"].min() <= wanted["pixels"].max() <= 1 + 1e-6
        if kind in ("ranges", "a height in metres", "maps", "a cut-out"):
            chex.assert_trees_all_close(wanted["result"], given, rtol=1e-3, atol=1e-5)


def test_kept_colours_close_a_lattice_only_if_it_fits_unstretched():
    fits, misses = (there_and_back(x, tile=True, keep_colours=True) for x in ROWS)
    assert (fits["lattice"].any(), misses["lattice"].any()) == (True, False)
    np.testing.assert_array_equal(misses["pixels"], ROWS[1])


@pytest.mark.parametrize("kind", UNUSUAL)
def test_with_64_bit_arrays_a_method_is_still_given_float32(kind, x64):
    (given, *_), options = UNUSUAL[kind]
    doubles = jax.tree.map(np.float64, given)
    found = jax.eval_shape(lambda given: there_and_back(given, **options), doubles)
    del found["matched maps"]
    assert {leaf.dtype.name for leaf in jax.tree.leaves(found)} == {"float32"}


def test_a_pytorch_tensor_is_taken_wherever_an_array_is():
    torch = pytest.importorskip("torch")
    arrays = texjax.Material(HDR, {"height": X}), {"labels": (COLOURS, COLOURS), "orientation": X}
    given, guides = jax.tree.map(lambda x: torch.tensor(x, requires_grad=True), arrays)
    found = there_and_back(given, guides=guides)
    chex.assert_trees_all_equal(found, there_and_back(arrays[0], guides=arrays[1]))
    halves = torch.tensor(LEAVES).bfloat16()
    np.testing.assert_allclose(there_and_back([halves])["result"], LEAVES, atol=0.01)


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


@pytest.mark.long
def test_a_traced_material_with_labels_and_flips_gives_what_one_with_values_does():
    leaves = example("leaves")[:160, :160]
    vectors = np.dstack([leaves[..., :2] - leaves[..., :2].mean((0, 1)), np.ones((160, 160))])
    bumps = np.float32(vectors / np.linalg.norm(vectors, axis=-1, keepdims=True) / 2 + 0.5)
    given = texjax.Material(leaves, {"a": bumps, "b": leaves}), (COLOURS, COLOURS[::-1])

    def make(material, labels):
        return quick.synthesize(KEY, material, (160, 160), labels=labels, flips=True)

    for traced, wanted in zip(
        *map(jax.tree.leaves, (jit_for_one_call(make)(*given), make(*given))), strict=True
    ):
        assert np.mean(abs(traced - wanted) > 1e-3) < 0.01

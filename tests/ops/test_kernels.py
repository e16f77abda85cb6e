"""The small kernels, each against the obvious way to compute it."""

from functools import partial
from itertools import pairwise, product

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from scipy import ndimage

from tests.accelerator import ACCELERATORS, accelerator_paths
from tests.compiling import jit_for_one_call
from texjax.ops import blocks, cuts, filters, grids, lbfgs, nearest, platforms, pyramid
from texjax.ops.fourier import autocorrelation, spot_noise

pytestmark = pytest.mark.usefixtures("all_kernels")


def noise(*shape, seed=0):
    return jnp.asarray(np.random.default_rng(seed).random(shape, np.float32))


def positions(*shape, low=-9, high=50):
    return jnp.asarray(np.random.default_rng(0).integers(low, high, (*shape, 2), np.int32))


def test_lattices_equal_single_reads_past_every_edge_and_in_a_batch():
    image, steps = noise(20, 27, 4), 3 * jnp.arange(5)
    corners = jnp.asarray(np.random.default_rng(0).integers(-9, 30, (2, 40, 2)))
    images = image, image[..., 0] > 0.5
    found = jax.vmap(grids.read_lattices, (None, 0, None))(images, corners, steps)
    cells = jax.vmap(grids.around, (None, 0))(3 * grids.grid(5, 5), corners)
    for ours, each in zip(found, images, strict=True):
        np.testing.assert_array_equal(ours, grids.read(each, cells))


def test_relative_distances_equal_the_weighted_sum_of_squares_less_the_querys_own():
    queries, patches, weights = noise(5, 6, 3), noise(7, 6, 3, seed=1), noise(5, 6, seed=2)
    squares = (queries[:, None] - patches[None]) ** 2 - queries[:, None] ** 2
    expected = (weights[:, None, :, None] * squares).sum((2, 3))
    found = nearest.relative_distances(queries, nearest.index_patches(patches), weights)
    np.testing.assert_allclose(found, expected, atol=1e-5)


def test_the_search_finds_the_nearest_allowed_patch_across_blocks():
    queries, patches = noise(150, 2, 2), noise(40_000, 2, 2, seed=1)
    allowed = jnp.arange(40_000) % 3 > 0
    found = nearest.nearest(queries, nearest.index_patches(patches), allowed)
    distances = np.where(
        allowed[None], ((queries[:, None] - patches[None]) ** 2).sum((2, 3)), np.inf
    )
    np.testing.assert_allclose(distances[np.arange(150), found], distances.min(1), atol=1e-5)


def test_the_search_in_an_image_finds_the_nearest_of_all_its_patches():
    queries, image = noise(40, 3, 3, 2), noise(37, 45, 2, seed=1)
    patches = np.lib.stride_tricks.sliding_window_view(image, (3, 3, 2))[:, :, 0]
    distances = ((np.asarray(queries)[:, None, None] - patches) ** 2).sum((3, 4, 5))
    found = distances[np.arange(40), *np.asarray(nearest.nearest_in(queries, image)).T]
    np.testing.assert_allclose(found, distances.min((1, 2)), atol=1e-5)


def test_the_best_candidate_is_the_allowed_one_with_the_least_error():
    candidates, errors = jnp.arange(12).reshape(2, 3, 2), jnp.array([[1.0, 3, 2], [3, 2, 1]])
    allowed = jnp.array([[False, True, True], [False] * 3])
    assert nearest.best_of(candidates, errors, allowed).tolist() == [[4, 5], [6, 7]]


def test_every_way_to_cut_an_image_gives_the_same_patches():
    image = noise(9, 14, 2)
    cut = blocks.to_blocks(image, (3, 3))
    np.testing.assert_array_equal(cut, blocks.unfold(image, 3, 3))
    np.testing.assert_array_equal(cut.reshape(3, 4, -1), blocks.im2col(image, 3)[::3, ::3])
    np.testing.assert_array_equal(blocks.from_blocks(cut), image[:, :12])


def test_an_image_with_no_channels_has_patches_with_none():
    assert blocks.unfold(jnp.zeros((9, 9, 0)), 3, 2).shape == (4, 4, 3, 3, 0)


@pytest.mark.parametrize("platform", ["cpu", *ACCELERATORS])
def test_no_connected_path_is_cheaper_than_the_seam(platform):
    costs = noise(5, 4, 6)
    paths = [p for p in product(range(4), repeat=5) if all(abs(a - b) <= 1 for a, b in pairwise(p))]
    totals = np.asarray(costs)[np.arange(5), np.array(paths)].sum(1)
    with accelerator_paths(platform):
        cost, seam = jit_for_one_call(lambda x: (cuts.seam_cost(x), cuts.cheapest_seam(x)))(costs)
    np.testing.assert_allclose(cost, totals.min(0), rtol=1e-6)
    np.testing.assert_array_equal(seam.T, np.array(paths)[totals.argmin(0)])


def test_a_seam_crosses_sixteen_columns_and_keeps_to_the_left_in_a_tie():
    diagonal = 1 - jnp.eye(16)
    seams = cuts.cheapest_seam(jnp.stack([diagonal, diagonal[::-1], 0 * diagonal], axis=-1))
    assert seams.T.tolist() == [list(range(16)), list(range(16))[::-1], [0] * 16]


@pytest.mark.parametrize("scale", [1e-9, 1, 1e9])
def test_a_gpus_products_in_float16_parts_have_float32s_precision(scale):
    left, right = scale * (noise(30, 300) - 0.5) ** 5, noise(20, 300, seed=1) - 0.5
    exact = np.float64(left) @ np.float64(right).T
    with accelerator_paths("cuda"):
        found, zero = jax.jit(jax.vmap(nearest.precise_products, (0, None)))(
            jnp.stack([left, 0 * left]), right
        )
    assert abs(found - exact).max() < 2e-6 * abs(exact).max()  # plain float16 gives 3e-4
    assert not zero.any()


@pytest.mark.parametrize(("size", "stride"), [(4, 2), (8, 2)])
def test_voting_equals_adding_each_patch_in_turn(size, stride):
    corners = np.random.default_rng(0).integers(0, 20 - size, (5, 6, 2))
    window, weights, biases = noise(size) + 0.1, noise(5, 6) + 0.1, noise(5, 6, 3)

    def obvious(source):
        total = np.zeros((4 * stride + size, 5 * stride + size, 4))
        for i, j in np.ndindex(5, 6):
            y, x = corners[i, j]
            patch = source[y : y + size, x : x + size] + np.asarray(biases)[i, j]
            weight = np.asarray(weights)[i, j] * np.outer(window, window)[..., None]
            place = np.s_[i * stride : i * stride + size, j * stride : j * stride + size]
            total[place] += np.concatenate([weight * patch, weight], -1)
        total = total[size - stride : 5 * stride, size - stride : 6 * stride]
        return total[..., :3] / total[..., 3:]

    def tuned(source):
        places = jnp.asarray(corners)
        return nearest.vote(source, places, window, stride, weights=weights, biases=biases)

    source, change = np.asarray(noise(20, 20, 3)), np.asarray(noise(20, 20, 3, seed=1))
    np.testing.assert_allclose(jax.jit(tuned)(source), obvious(source), rtol=1e-5)
    # Voting is affine in the source, so a central difference gives the exact slope.
    slope = np.sum(obvious(source + change) ** 2 - obvious(source - change) ** 2) / 2
    gradient = jax.jit(jax.grad(lambda source: jnp.sum(tuned(source) ** 2)))(source)
    np.testing.assert_allclose(np.vdot(gradient, change), slope, rtol=1e-4)


def test_autocorrelation_equals_the_sum_over_each_overlap():
    image = np.asarray(noise(5, 7, 2))
    padded = np.pad(image, ((5, 5), (7, 7), (0, 0)))
    expected = [
        [(image * padded[y : y + 5, x : x + 7]).sum((0, 1)) for x in range(14)] for y in range(10)
    ]
    np.testing.assert_allclose(autocorrelation(jnp.asarray(image)), expected, atol=1e-5)
    near = autocorrelation(jnp.asarray(image), (1, 4))
    np.testing.assert_allclose(near, np.array(expected)[4:6, 3:11], atol=1e-5)


def test_a_blurred_point_is_a_gaussian():
    point = jnp.zeros((9, 9, 1)).at[4, 4].set(1)
    expected = np.exp(-np.sum((np.indices((9, 9)) - 4) ** 2, axis=0) / (2 * 1.5**2))
    blurred = pyramid.blur(point, 1.5, radius=4)[..., 0]
    np.testing.assert_allclose(blurred, expected / expected.sum(), rtol=1e-5)


def test_halving_takes_means_and_drops_an_odd_edge():
    image = noise(5, 7, 2)
    expected = image[:4, :6].reshape(2, 2, 3, 2, 2).mean((1, 3))
    np.testing.assert_allclose(pyramid.halve(image), expected, rtol=1e-6)


@pytest.mark.parametrize("move", grids.CROSS)
def test_shifting_equals_reading_the_neighbours(move):
    image = noise(4, 5, 2)
    expected = grids.read(image, grids.grid(4, 5) + move[None, None])
    np.testing.assert_array_equal(grids.shifted(image, move), expected)


def test_each_wanted_position_is_updated_once_and_no_other_in_each_member_of_a_batch():
    def add_one(counts, places):
        return grids.write_patches(counts, places, grids.read_patches(counts, places, 1) + 1)

    def count(wanted):
        return grids.update_where(wanted, add_one, jnp.zeros((6, 8), int), batch=5)

    wanted = noise(1, 6, 8) < np.array([0, 1, 0.4])[:, None, None]
    np.testing.assert_array_equal(jax.jit(jax.vmap(count))(wanted), wanted.astype(int))


def test_running_sums_of_whole_numbers_are_exact():
    values = jnp.round(900 * noise(3, 100))
    np.testing.assert_array_equal(jax.jit(filters.running_sums)(values), np.cumsum(values, axis=1))


def test_distances_are_euclidean_up_to_their_limit():
    mask = noise(40, 50) < 0.01
    wanted = np.minimum(ndimage.distance_transform_edt(~np.asarray(mask)), 9)
    np.testing.assert_allclose(filters.distance_to(mask, 9), wanted, atol=1e-5)


def test_the_largest_product_is_that_of_argmax():
    queries, rows = noise(50, 8) - 0.5, noise(1024, 8, seed=1) - 0.5
    np.testing.assert_array_equal(
        nearest.largest_product(queries, rows), np.argmax(queries @ rows.T, 1)
    )


def test_a_cut_moves_to_the_line_where_it_is_cheap():
    rows, columns = np.indices((40, 40))
    valley = 14 + rows // 5
    lengths = jnp.where(abs(columns - valley) <= 1, 0.02, 1.0)
    costs = jnp.asarray(np.float32(columns > 34) - np.float32(columns < 5))
    cut = cuts.minimum_cut(lengths, costs, jnp.float32(columns < 26), 150)
    assert abs(np.sum(cut > 0.5, axis=1) - valley[:, 0] - 1).max() <= 1


def plain_convolution(images, kernel, enlarge=1, stride=1):
    images = images.repeat(enlarge, axis=1).repeat(enlarge, axis=2)
    layout = "NHWC", "HWIO", "NHWC"
    return jax.lax.conv_general_dilated(
        images, kernel, (stride, stride), "VALID", dimension_numbers=layout
    )


@pytest.mark.parametrize(
    ("tuned", "size", "how"),
    [
        (filters.correlate, 3, {}),
        (filters.correlate_enlarged, 3, {"enlarge": 2}),
        (filters.correlate_enlarged, 5, {"enlarge": 2}),
        (filters.correlate_strided, 4, {"stride": 2}),
    ],
)
@pytest.mark.parametrize("count", [2, 13])
def test_an_unpadded_convolution_equals_the_plain_one_in_values_and_gradients(
    tuned, size, how, count
):
    random = np.random.default_rng(0)
    arguments = [np.float32(random.normal(size=s)) for s in ((2, 7, 10, 3), (size, size, 3, count))]

    def with_gradients(function):
        result, back = jax.vjp(function, *arguments)
        return result, *back(jnp.sin(result))

    both = jax.jit(
        lambda: [with_gradients(f) for f in (tuned, lambda *a: plain_convolution(*a, **how))]
    )()
    for found, expected in zip(*both, strict=True):
        np.testing.assert_allclose(found, expected, atol=2e-3)


def with_gradient(function, image, *others):
    result, back = jax.vjp(lambda image: function(image, *others), image)
    return result, back(jnp.round(8 * noise(*result.shape)))  # whole numbers sum exactly


IMAGE = noise(37, 45, 3)
# Corners reach past every edge. The patches are read from a table, by pixels, and by rows.
EXACT = {
    "many patches": lambda: with_gradient(grids.read_patches, IMAGE, positions(7, 30), 8),
    "patches of an odd size": lambda: grids.read_patches(IMAGE, positions(200), 5),
    "patches as tall as the image": lambda: grids.read_patches(IMAGE[:6], positions(200), 6),
    "patches of flags": lambda: grids.read_patches(IMAGE[..., 0] > 0.5, positions(200), 4),
    "a few patches": lambda: with_gradient(grids.read_patches, IMAGE, positions(2), 3),
    "crops": lambda: jax.vmap(lambda at: with_gradient(grids.read_patches, IMAGE, at, 32))(
        positions(5, high=15)
    ),
    "packed pixels": lambda: grids.read_packed(IMAGE, positions(7, 30)),
    "lattices": lambda: grids.read_lattices(
        (IMAGE, IMAGE[..., 0] > 0.5), positions(40), 3 * jnp.arange(5)
    ),
    "runs": lambda: jax.vmap(lambda at: grids.read_run(IMAGE.ravel(), at, 9))(jnp.arange(3) * 7),
    "written patches": lambda: grids.write_patches(
        IMAGE,
        jnp.array([[0, 0], [33, 40], [34, 5], [9, 41], [-1, 20], [12, -2]]),
        noise(6, 4, 5, 3),
    ),
    "unfolded patches": lambda: [with_gradient(blocks.unfold, IMAGE, 5, step) for step in (1, 3)],
    "the nearest patch": lambda: nearest.nearest(
        noise(150, 2, 2), nearest.index_patches(noise(900, 2, 2, seed=1)), jnp.arange(900) % 3 > 0
    ),
    "the largest product": lambda: nearest.largest_product(
        noise(50, 9) - 0.5, noise(512, 9, seed=1)
    ),
    "maxima with ties": lambda: [
        with_gradient(partial(pyramid.pool, pooling="max", size=size), jnp.round(2 * IMAGE))
        for size in (2, 3)
    ],
    "the nearest in an image": lambda: nearest.nearest_in(noise(40, 3, 3, 3, seed=1), IMAGE),
}


def test_an_accelerators_kernels_give_exactly_what_the_cpus_do(monkeypatch):
    # So that a search takes several strips, of which the last overlaps.
    for name in "GPU", "TPU":
        monkeypatch.setattr(platforms, name, getattr(platforms, name)._replace(distances=1 << 14))

    def run_all():
        return jit_for_one_call(lambda: {name: run() for name, run in EXACT.items()})()

    expected = run_all()
    for platform in ACCELERATORS:
        with accelerator_paths(platform):
            found = run_all()
        for name in EXACT:
            for ours, theirs in zip(
                *map(jax.tree.leaves, (found[name], expected[name])), strict=True
            ):
                np.testing.assert_array_equal(ours, theirs, err_msg=name, strict=True)


def test_an_accelerator_interpolates_as_the_cpu_does():
    places = 50 * noise(20, 30, 2) - 5
    expected = grids.sample(IMAGE, places)
    for platform in ACCELERATORS:
        with accelerator_paths(platform):
            np.testing.assert_allclose(grids.sample(IMAGE, places), expected, atol=1e-6)


@pytest.mark.parametrize("platform", ["cpu", "cuda", "rocm", "tpu"])
def test_a_kernel_is_chosen_by_the_platform_that_it_is_lowered_for(platform):
    kernels = {platforms.CPU: jnp.cos, platforms.GPU: jnp.tanh, platforms.TPU: jnp.exp}
    choose = jax.jit(lambda x: platforms.tuned(lambda settings: kernels[settings](x)))
    text = choose.trace(1.0).lower(lowering_platforms=(platform,)).as_text()
    used = [name for name in ("cosine", "tanh", "exponential") if f"stablehlo.{name}" in text]
    assert used == [{"cpu": "cosine", "tpu": "exponential"}.get(platform, "tanh")]


def test_the_compact_lbfgs_equals_the_two_loops_as_its_history_fills_and_wraps():
    points, rule = noise(9, 4, 5), optax.scale_by_lbfgs(3)
    gradients = (1 + 9 * noise(4, 5, seed=1)[None]) * points + points**3
    ours, theirs = lbfgs.empty(points[0], 3), rule.init(points[0])
    update, two_loops = jax.jit(lbfgs.update), jax.jit(rule.update)
    for number, (point, gradient) in enumerate(zip(points, gradients, strict=True)):
        # An image that a line search refuses must leave nothing behind.
        *_, refused = update(ours, 1 - point, gradient**2, learn=jnp.array(False))
        ours = refused._replace(point=ours.point, gradient=ours.gradient)
        found, rise, ours = update(ours, point, gradient, learn=jnp.array(number > 0))
        expected, theirs = two_loops(gradient, theirs, point)
        if number:
            np.testing.assert_allclose(found, expected, rtol=1e-4, atol=1e-5)
            assert rise == pytest.approx(np.vdot(expected, gradient), rel=1e-4)


def test_spot_noise_has_the_spots_colours_and_direction():
    spot = (noise(1, 40, 1) - 0.5).repeat(30, 0) * jnp.array([[[1.0, -2.0]]])
    found = np.asarray(spot_noise(jax.random.key(0), spot, (160, 160)))
    np.testing.assert_allclose(found.std((0, 1)), spot.std((0, 1)), rtol=0.15)
    np.testing.assert_allclose(found[..., 1], -2 * found[..., 0], atol=1e-4)
    assert np.diff(found, axis=0).std() < 0.3 * np.diff(found, axis=1).std()

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from jax.tree_util import Partial

import texjax
from texjax import LBFGS, Adam, Level, optimise
from texjax.ops.platforms import GPU
from texjax.runtime import stepwise

KEY = jax.random.key(0)
TARGET = jnp.asarray(np.random.default_rng(0).uniform(0.1, 0.9, (8, 8, 3)), jnp.float32)
START = jnp.full((8, 8, 3), 0.5, jnp.float32)
STEEPNESS = jnp.logspace(0, 2, 192).reshape(8, 8, 3)


def valley(target, image):
    return jnp.mean(STEEPNESS * (image - target) ** 2)


@pytest.mark.parametrize("optimiser", [Adam(), LBFGS(), optax.adamw(0.02), optax.lbfgs()])
def test_a_narrow_valley_is_followed_to_its_floor(optimiser):
    result = optimise(
        KEY, START, [Level((8, 8), Partial(valley, TARGET), 120)], optimiser=optimiser
    )
    np.testing.assert_allclose(result, TARGET, atol=5e-3)


@pytest.mark.parametrize("optimiser", [Adam(), LBFGS(), optax.adam(0.02)])
def test_a_step_is_traced_once_and_the_result_stays_in_range(optimiser):
    traces = []

    def loss(image):
        traces.append(1)
        return jnp.mean((image - 2) ** 2)

    result = optimise(KEY, START, loss, steps=60, optimiser=optimiser)
    assert len(traces) == 1
    np.testing.assert_array_equal(result, 1)


def test_lbfgs_never_goes_uphill_and_backs_away_from_nan():
    def rough(image):
        loss = valley(TARGET, image) + jnp.mean(jnp.cos(40 * image))
        return jnp.where(image.max() > 0.8, jnp.nan, loss)

    state, losses = LBFGS().init(START, rough), []
    for _ in range(40):
        state, info = LBFGS().step(KEY, state)
        losses.append(float(info.loss))
    assert losses == sorted(losses, reverse=True)
    assert losses[-1] == pytest.approx(float(rough(state.image)), abs=1e-5)
    assert losses[-1] < losses[0] - 0.5


def test_lbfgs_goes_on_when_rounding_has_flattered_a_value():
    def rounded(image):
        """Its value is noisy, as in low precision, and its gradient is not."""
        noise = 0.3 * jnp.sin(1e6 * jnp.sum(image * TARGET))
        return valley(TARGET, image) + jax.lax.stop_gradient(noise)

    assert valley(TARGET, optimise(KEY, START, rounded, steps=300)) < 0.002 * valley(TARGET, START)


@pytest.mark.parametrize("optimiser", [Adam(), LBFGS(), optax.adam(0.02)])
def test_one_loop_and_chunks_take_the_same_steps(optimiser, monkeypatch):
    def run(**options):
        return optimise(
            KEY, START, Partial(valley, TARGET), steps=24, optimiser=optimiser, **options
        )

    singly, reports = run(), []
    np.testing.assert_allclose(jax.jit(run)(), singly, atol=1e-4)
    monkeypatch.setattr(stepwise, "current", lambda: GPU)
    chunked = run(progress=lambda done, total: reports.append(round(24 * done / total)))
    np.testing.assert_allclose(chunked, singly, atol=1e-4)
    assert reports == [8, 16, 24]


@pytest.mark.parametrize(
    ("steepness", "start"), [(STEEPNESS**0, START), (STEEPNESS**0, 0 * START), (STEEPNESS, START)]
)
def test_the_gradient_through_a_search_that_has_converged_is_that_of_its_end(steepness, start):
    gradient = pulled_back(LBFGS(), steepness, start)
    np.testing.assert_allclose(gradient, 1, atol=0.05)


def test_the_gradient_is_finite_where_there_is_nothing_to_do():
    assert np.isfinite(pulled_back(LBFGS(), STEEPNESS, TARGET)).all()
    for optimiser in LBFGS(), Adam():
        assert not pulled_back(optimiser, 0 * STEEPNESS, START).any()


@jax.jit
def pulled_back(optimiser, steepness, start):
    """Differentiate the sum of the result by the valley's floor. At the floor, that gives ones."""

    def total(target):
        def loss(image):
            return jnp.mean(steepness * (image - target) ** 2)

        return optimise(KEY, start, loss, steps=200, optimiser=optimiser).sum()

    return jax.grad(total)(TARGET)


@pytest.mark.parametrize(
    "optimiser",
    [Adam(smooth=True, decay_steps=9), LBFGS(), optax.adam(np.float64(0.1)), optax.lbfgs()],
)
def test_with_64_bits_the_result_is_float32(optimiser, x64):
    def run(image, target):
        loss, mask = Partial(valley, target), np.ones((8, 8, 1))
        return optimise(KEY, image, loss, steps=3, mask=mask, optimiser=optimiser)

    assert jax.eval_shape(run, np.float64(START), np.float64(TARGET)).dtype == np.float32


def test_a_fine_level_starts_from_the_coarse_result():
    coarse = Level((4, 4), Partial(lambda image: jnp.mean((image - 0.2) ** 2)), 20)
    fine = Level((8, 12), Partial(lambda image: 0 * image.sum()), 3)
    result = optimise(KEY, START, [coarse, fine], optimiser=LBFGS())
    np.testing.assert_allclose(result, np.full((8, 12, 3), 0.2), atol=1e-4)


@pytest.mark.parametrize("optimiser", [Adam(), Adam(smooth=True), LBFGS(), optax.adamw(0.02)])
def test_masked_pixels_stay_exactly_as_they_were(optimiser):
    mask = jnp.zeros((8, 8, 1)).at[:4].set(1)
    loss = Partial(valley, TARGET)
    result = optimise(KEY, TARGET[::-1], loss, steps=20, mask=mask, optimiser=optimiser)
    np.testing.assert_array_equal(result[4:], TARGET[::-1][4:])
    assert loss(result) < loss(TARGET[::-1])


def test_smooth_steps_add_no_speckle_and_no_new_colour():
    grey = jnp.broadcast_to(0.4 + 0.2 * TARGET[..., :1], (8, 8, 3))
    rough, smooth = (
        optimise(KEY, grey, Partial(valley, TARGET), steps=1, optimiser=Adam(smooth=smooth)) - grey
        for smooth in (False, True)
    )
    for spread in lambda x: np.diff(x, axis=0).std(), lambda x: x.std(axis=-1).mean():
        assert spread(smooth) / abs(smooth).mean() < 0.4 * spread(rough) / abs(rough).mean()


def test_a_users_own_loss_mixes_with_a_random_one_of_ours():
    def loss(key, image):
        darker_on_top = jnp.mean(image[:4]) - jnp.mean(image[4:])
        return texjax.sliced_wasserstein_loss(key, image, TARGET) + 0.02 * darker_on_top

    adam = Adam(rate=0.05, decay_steps=200, stochastic=True)
    result = optimise(KEY, START, loss, steps=200, optimiser=adam)
    assert result[:4].mean() < result[4:].mean() - 0.15
    np.testing.assert_allclose(result.std((0, 1)), TARGET.std((0, 1)), rtol=0.25)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"loss": 3.0}, "function"),
        ({"loss": [jnp.sum]}, "Levels"),
        ({"optimiser": optax.adam}, "optax.adam.0.01"),
        ({"steps": 0}, "1 or more"),
        ({"mask": jnp.ones((4, 4, 1))}, "mask"),
        ({"image": START[None]}, "vmap"),
    ],
)
def test_a_mistake_is_refused(change, message):
    with pytest.raises(texjax.InputError, match=message):
        optimise(KEY, **{"image": START, "loss": jnp.sum} | change)

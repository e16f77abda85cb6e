"""What every loss promises. Each is a function of an image and a target here."""

import json
import os
import subprocess
import sys
from functools import cache, partial
from pathlib import Path

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import texjax
from tests.accelerator import ACCELERATORS, accelerator_paths
from tests.ops.precision import in_float64
from texjax.losses.gram import grain_loss, measure_grain
from texjax.losses.sliced_wasserstein import colour_loss, colour_quantiles

pytestmark = pytest.mark.usefixtures("all_kernels")

RANDOM = np.random.default_rng(0)
A, B, C = RANDOM.random((3, 16, 17, 3), np.float32)
KEY = jax.random.key(0)
OWN_BACKBONE = texjax.Backbone.from_function(
    lambda _, x: {"tanh": jnp.tanh(3 * x)}, {}, {"tanh": 1}
)
PALETTE = texjax.Palette(np.float32([[0.3] * 3, [0.7] * 3]), np.full((2, 3), 0.3, np.float32))
RAMP = np.linspace(0, 1, 16 * 17, dtype=np.float32).reshape(16, 17, 1)
FIELD = np.concatenate([np.cos(5 * RAMP), np.sin(5 * RAMP)], axis=-1)
MAPS = {
    "labels": (RAMP.round(), RAMP.round()[::-1]),
    "progression": (RAMP, RAMP[::-1]),
    "orientation": (FIELD, FIELD[::-1]),
}


def local_cooccurrence(image, target):
    tensor = texjax.cooccurrence_tensor(target, PALETTE, stride=8)
    return texjax.cooccurrence_loss(image, tensor, PALETTE, stride=8)


LOSSES = {
    "content": texjax.content_loss,
    "cooccurrence": partial(texjax.cooccurrence_loss, palette=PALETTE),
    "deep_correlation": texjax.deep_correlation_loss,
    "diversity": texjax.diversity_loss,
    "gram": texjax.gram_loss,
    "guided_correspondence": partial(texjax.guided_correspondence_loss, **MAPS),
    "local_cooccurrence": local_cooccurrence,
    "nearest_patch": texjax.nearest_patch_loss,
    "sliced_wasserstein": partial(texjax.sliced_wasserstein_loss, KEY),
    "smoothness": lambda image, _: texjax.smoothness_loss(image),
    "texture": lambda image, target: texjax.texture_loss(target, backbone=OWN_BACKBONE)(KEY, image),
    "tqc": texjax.tqc_loss,
}
WAYS = "explicit", "shard_map", "pmap"  # of spreading a batch over devices
every_loss = pytest.mark.parametrize("name", LOSSES)


@cache
def compiled(name):
    """The loss and both gradients. Tracing it a second time is an error."""
    once = chex.assert_max_traces(lambda a, b, name=name: LOSSES[name](a, b), n=1)
    chex.clear_trace_counter()
    return jax.jit(jax.value_and_grad(once, (0, 1)))


def test_no_public_loss_is_left_out():
    assert {n.removesuffix("_loss") for n in texjax.__all__ if n.endswith("_loss")} < set(LOSSES)


@every_loss
def test_jit_vmap_and_bfloat16_features_change_nothing(name):
    images, target = np.stack([A, C]).astype(jnp.bfloat16), B.astype(jnp.bfloat16)
    pairs = [(np.float32(image), np.float32(target)) for image in images]
    plain = np.stack([LOSSES[name](*pair) for pair in pairs])
    jitted = np.stack([compiled(name)(*pair)[0] for pair in pairs])
    batched = jax.jit(jax.vmap(LOSSES[name], (0, None)))(images, target)
    chex.assert_shape([plain, batched], (2,))
    chex.assert_type([plain, batched], jnp.float32)
    np.testing.assert_allclose(plain, jitted, rtol=1e-3)
    np.testing.assert_allclose(batched, jitted, rtol=1e-4)
    assert plain[0] != plain[1]
    assert jax.eval_shape(jax.grad(LOSSES[name]), images[0], target).dtype == jnp.bfloat16


@every_loss
@pytest.mark.parametrize("side", [0, 1])
def test_gradients_match_finite_differences(name, side):
    gradient = np.asarray(compiled(name)(A, B)[1][side])
    # Half along the gradient and half at random: a slope that float32 can resolve.
    noise = np.random.default_rng(1).normal(size=A.shape).astype(np.float32)
    direction = gradient / (gradient.std() + 1e-20) + noise

    def at(step):
        pair = [A, B]
        pair[side] = pair[side] + np.float32(step) * direction
        return compiled(name)(*pair)[0].item()

    slope = (at(2e-4) - at(-2e-4)) / 4e-4
    assert np.vdot(gradient, direction) == pytest.approx(slope, rel=0.03)
    assert slope or (name, side) == ("smoothness", 1)


@every_loss
def test_flat_black_and_identical_images_give_finite_values_and_gradients(name):
    images = A, np.zeros_like(A), np.full_like(A, 0.6), np.ones_like(A)
    results = [compiled(name)(a, b) for a in images for b in images]
    assert all(np.isfinite(x).all() for x in jax.tree.leaves(results))


@every_loss
def test_wrong_shapes_are_refused(name):
    for image in A[None], A[..., 0], A[:0]:
        with pytest.raises(texjax.InputError, match="height, width, channels"):
            LOSSES[name](image, B)
    if name != "smoothness":
        with pytest.raises(texjax.InputError, match="shape"):
            LOSSES[name](A, B[..., :2])


@every_loss
def test_in_64_bit_mode_a_loss_of_float64_arrays_is_computed_in_float32(name, x64):
    step, wide = jax.value_and_grad(LOSSES[name]), np.float64(B)
    assert in_float64(lambda image: step(image, wide), A) == []
    assert jax.eval_shape(LOSSES[name], wide, wide).dtype == jnp.float32


def test_in_64_bit_mode_so_is_every_other_statistic(x64):
    def statistics(image):
        palette = texjax.fit_palette(jax.random.key(0), jnp.tile(image, (8, 8, 1)), 2)
        wide = texjax.Palette(*np.float64(PALETTE))
        maps = texjax.GuideMaps(*np.float64([RAMP, RAMP]), np.float64(2))
        return (
            palette,
            texjax.cooccurrence_matrix(image, wide),
            texjax.tqc_matrix(jnp.stack([image, image])),
            texjax.gram_loss(image, np.eye(3)),
            texjax.smoothness_loss(image, sigma=np.float64(2)),
            texjax.guided_correspondence_loss(image, B, labels=maps, bandwidth=np.float64(1)),
            colour_loss(image, colour_quantiles(image)),
            grain_loss(image, measure_grain(image)),
        )

    assert in_float64(statistics, A) == []


@every_loss
def test_a_pytorch_tensor_that_requires_grad_is_taken_as_its_values(name):
    torch = pytest.importorskip("torch")

    def program(*arrays):
        traced = jax.make_jaxpr(lambda: LOSSES[name](*arrays))()
        return [x.primitive for x in traced.eqns], traced.consts

    found, wanted = program(*(torch.tensor(x, requires_grad=True) for x in (A, B))), program(A, B)
    assert found[0] == wanted[0]
    np.testing.assert_equal(
        *([np.asarray(x) for x in each[1] if x.shape] for each in (found, wanted))
    )


def test_an_accelerators_path_gives_the_cpus_values_and_gradients():
    names = "gram", "guided_correspondence"
    expected = jax.device_get([compiled(name)(A, B) for name in names])
    compiled.cache_clear()  # as JAX's caches are about to be, after which it would trace again
    for platform in ACCELERATORS:
        with accelerator_paths(platform):
            found = jax.device_get([compiled.__wrapped__(name)(A, B) for name in names])
        for ours, theirs in zip(*map(jax.tree.leaves, (found, expected)), strict=True):
            assert np.linalg.norm(ours - theirs) < 1e-4 * np.linalg.norm(theirs)


IN_METHODS = ["gram", "deep_correlation", "guided_correspondence", "vgg19_in_strips"]
OTHERS = [*sorted({*LOSSES} - {*IN_METHODS}), "guided_in_blocks", "resnet18", "vgg19"]


@pytest.mark.long
@pytest.mark.parametrize("names", [IN_METHODS, OTHERS], ids=["in_methods", "others"])
def test_on_four_devices_each_sample_is_as_on_one_and_none_is_gathered(names):
    """Values and gradients, in each of the `WAYS`."""
    done = subprocess.run(
        [sys.executable, "-m", "tests.losses.sharded", *names],
        env=os.environ | {"JAX_NUM_CPU_DEVICES": "4", "JAX_PLATFORMS": "cpu"},
        cwd=Path(__file__).parents[2],
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0, done.stderr
    found = json.loads(done.stdout)
    faults = {f"{name}, {way}": found[name][way] for name in names for way in WAYS}
    assert not (wrong := [case for case in faults if faults[case]]), (wrong, faults[wrong[0]])

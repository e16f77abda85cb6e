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
from tests.accelerator import accelerator_paths
from tests.marks import first_in_ci

RANDOM = np.random.default_rng(0)
A, B, C = RANDOM.random((3, 16, 17, 3), np.float32)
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
    "sliced_wasserstein": partial(texjax.sliced_wasserstein_loss, jax.random.key(0)),
    "smoothness": lambda image, _: texjax.smoothness_loss(image),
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
def test_jit_and_vmap_change_nothing(name):
    plain = jnp.stack([LOSSES[name](image, B) for image in (A, C)])
    chex.assert_shape(plain, (2,))
    chex.assert_type(plain, jnp.float32)
    jitted = jnp.stack([compiled(name)(image, B)[0] for image in (A, C)])
    batched = jax.jit(jax.vmap(LOSSES[name], (0, None)))(np.stack([A, C]), B)
    chex.assert_trees_all_close(plain, jitted, batched, rtol=1e-3)
    assert plain[0] != plain[1]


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
    chex.assert_tree_all_finite([compiled(name)(a, b) for a in images for b in images])


@every_loss
def test_wrong_shapes_are_refused(name):
    for image in A[None], A[..., 0], A[:0]:
        with pytest.raises(texjax.InputError, match="height, width, channels"):
            LOSSES[name](image, B)
    if name != "smoothness":
        with pytest.raises(texjax.InputError, match="shape"):
            LOSSES[name](A, B[..., :2])


@every_loss
def test_bfloat16_features_give_the_float32_loss_of_the_same_numbers(name):
    a, b = (jnp.asarray(x, jnp.bfloat16) for x in (A, B))
    found = jax.jit(LOSSES[name])(a, b)
    chex.assert_type(found, jnp.float32)
    np.testing.assert_allclose(found, compiled(name)(np.float32(a), np.float32(b))[0], rtol=1e-4)
    assert jax.eval_shape(jax.grad(LOSSES[name]), a, b).dtype == jnp.bfloat16


@pytest.mark.parametrize("name", ["gram", "guided_correspondence"])
def test_an_accelerators_path_gives_the_cpus_values_and_gradients(name):
    def step():
        return jax.jit(jax.value_and_grad(LOSSES[name], (0, 1)))(A, B)

    expected = step()
    with accelerator_paths():
        found = step()
    for ours, theirs in zip(*map(jax.tree.leaves, (found, expected)), strict=True):
        assert np.linalg.norm(ours - theirs) < 1e-4 * np.linalg.norm(theirs)


IN_METHODS = ["gram", "deep_correlation", "guided_correspondence", "vgg19_in_strips"]
OTHERS = [*sorted({*LOSSES} - {*IN_METHODS}), "guided_in_blocks", "resnet18", "vgg19"]


@pytest.mark.parametrize("names", first_in_ci([IN_METHODS, OTHERS]))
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

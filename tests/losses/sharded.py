"""Every loss and the backbones, on a batch that is spread over four CPU devices.

JAX fixes its number of devices when it starts, so `test_contract.py` runs this as a program. For
each case and way, it prints what went wrong, or null, as JSON.
"""

import json
import re
import sys
import traceback
from contextlib import nullcontext
from functools import partial
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import AxisType, NamedSharding, PartitionSpec

import texjax
from tests.accelerator import accelerator_paths
from tests.losses.test_contract import LOSSES, WAYS, A
from tests.networks.random_weights import random_backbone
from texjax.losses import guided_correspondence

COLLECTIVES = r"\b(all-gather|all-reduce|all-to-all|collective-permute)(?:-start)?\("
BATCH = PartitionSpec("batch")
OLD_JAX = jax.__version_info__ < (0, 8)


def in_blocks(image, target):
    """Two blocks of several turns each, and guide maps that differ between the samples."""
    limits = {"_DISTANCES_AT_ONCE": 200, "_DISTANCES_IN_CACHE": 100}
    maps = jax.lax.stop_gradient((target[..., :1], image[..., :1]))
    if OLD_JAX:  # which can't map a loop's gradient for what its turns share
        target = jax.lax.stop_gradient(target)
    with mock.patch.multiple(guided_correspondence, **limits):
        return texjax.guided_correspondence_loss(image, target, size=5, progression=maps)


def through(backbone, layer, image, target, **options):
    features = backbone(image, [layer], **options)[layer]
    return texjax.gram_loss(features, jnp.eye(features.shape[-1]) * jnp.mean(target))


VGG = partial(through, random_backbone("vgg19", "conv1_2"), "pool1")
RESNET = partial(through, random_backbone("resnet18", "layer1_1_conv2"), "layer1_1")
# A function of an image and a target, and their shape.
CASES = {name: (loss, A.shape) for name, loss in LOSSES.items()} | {
    "guided_in_blocks": (in_blocks, A.shape),
    "resnet18": (partial(RESNET, padding="wrap"), A.shape),
    "vgg19": (VGG, (64, 64, 3)),  # by Winograd's method, which on one device takes a batch in turn
    "vgg19_in_strips": (partial(VGG, pooling="average", padding="reflect"), (16, 16, 3)),
}


def run(way, step, arrays):
    """The compiled text, and the results."""
    if way == "pmap":
        arrays = [x.reshape(4, -1, *x.shape[1:]) for x in arrays]
        compiled = jax.pmap(jax.vmap(step)).lower(*arrays).compile()
        return compiled.as_text(), jax.tree.map(np.concatenate, jax.device_get(compiled(*arrays)))
    mesh = jax.make_mesh((4,), ("batch",), axis_types=(AxisType.Explicit,))
    with jax.set_mesh(mesh):
        arrays, mapped = jax.device_put(arrays, NamedSharding(mesh, BATCH)), jax.vmap(step)
        if way == "shard_map":
            mapped = jax.shard_map(mapped, in_specs=BATCH, out_specs=BATCH, check_vma=True)
        compiled = jax.jit(mapped).lower(*arrays).compile()
        return compiled.as_text(), jax.device_get(compiled(*arrays))


def faults(loss, shape):
    arrays = list(np.random.default_rng(0).random((2, 8, *shape), np.float32))
    step = jax.value_and_grad(loss, (0, 1))
    singles = [jax.tree.leaves(x) for x in map(jax.jit(step), *arrays)]
    for way in WAYS:
        try:
            text, results = run(way, step, arrays)
            talk = set(re.findall(COLLECTIVES, text))
            if OLD_JAX and (loss, way) == (in_blocks, "explicit"):
                talk -= {"all-gather"}  # in the gradient of its own `lax.map`, for the remainder
            assert not talk, f"the devices do {talk}"
            for sample, single in enumerate(singles):
                for found, wanted in zip(jax.tree.leaves(results), single, strict=True):
                    assert np.linalg.norm(found[sample] - wanted) <= 1e-3 * np.linalg.norm(wanted)
            yield way, None
        except Exception:
            yield way, traceback.format_exc()


if __name__ == "__main__":
    jax.config.update("jax_numpy_rank_promotion", "raise")
    jax.config.update("jax_disable_most_optimizations", True)
    found = {}
    for name in sys.argv[1:]:
        with accelerator_paths("tpu") if name == "vgg19_in_strips" else nullcontext():
            found[name] = dict(faults(*CASES[name]))
    print(json.dumps(found))

"""Batches of patch synthesis on four devices. Run as a script, this file checks the named cases."""

import os
import subprocess
import sys
from functools import partial

import jax
import numpy as np
import pytest
from jax.sharding import NamedSharding, PartitionSpec

import texjax
from tests.pictures import example

METHODS = {
    "fast": {},
    "fast-tile": {"tile": True},
    "paper": {"preset": "paper"},
    "paper-tile": {"preset": "paper", "tile": True},
}
COLLECTIVES = "all-gather", "all-to-all", "all-reduce", "collective-permute"


def on_four_devices(*arguments):
    line = [sys.executable, "-m", "tests.patch.test_sharding", *arguments]
    variables = os.environ | {"JAX_NUM_CPU_DEVICES": "4"}
    done = subprocess.run(line, capture_output=True, text=True, env=variables)
    assert done.returncode == 0, done.stderr


def test_every_carry_varies_under_shard_map_whether_the_key_or_the_exemplar_does():
    on_four_devices("types")


@pytest.mark.exhaustive
@pytest.mark.parametrize("method", METHODS)
def test_each_device_makes_its_own_pictures_without_hearing_from_another(method):
    on_four_devices("pictures", method)


def inputs():
    exemplars = [example(name)[:48, :48] for name in ("leaves", "stones", "bricks", "leaves")]
    return jax.random.split(jax.random.key(0), 4), np.stack(exemplars)


def check_types():
    (keys, exemplars), mesh = inputs(), jax.make_mesh((4,), ("batch",))
    split = NamedSharding(mesh, PartitionSpec("batch"))
    # Alpha adds the loop that shrinks the cells.
    cut_outs = np.concatenate([exemplars, np.ones_like(exemplars[..., :1])], axis=-1)
    for method in "fast", "fast-tile", "paper-tile":
        make = partial(texjax.synthesize, shape=(48, 64), **METHODS[method])
        for one, batch in (
            (partial(make, exemplar=exemplars[0]), keys),
            (partial(make, keys[0]), cut_outs),
        ):
            sharded = jax.shard_map(
                lambda part, one=one: one(part[0])[None],
                mesh=mesh,
                in_specs=split.spec,
                out_specs=split.spec,
            )
            jax.eval_shape(sharded, jax.device_put(batch, split))


def check_pictures(method):
    make = partial(texjax.synthesize, shape=(48, 64), **METHODS[method])
    batch, mesh, spec = inputs(), jax.make_mesh((4,), ("batch",)), PartitionSpec("batch")
    batch = jax.tree.map(lambda x: x[:, None], batch)
    if "tile" in method:
        # A tile's stretch is the least of a flat cost, which `vmap`'s other rounding can move.
        expected = np.stack(list(map(jax.jit(jax.vmap(make)), *batch)))
    else:
        expected = np.stack(
            [make(key[0], image[0])[None] for key, image in zip(*batch, strict=True)]
        )
    placed = jax.device_put(inputs(), NamedSharding(mesh, spec))
    by_hand = jax.shard_map(jax.vmap(make), mesh=mesh, in_specs=spec, out_specs=spec)
    for way, function, arguments in (
        ("shard_map", jax.jit(by_hand), placed),
        ("explicit", jax.jit(jax.vmap(make)), placed),
        ("pmap", jax.pmap(jax.vmap(make)), batch),
    ):
        compiled = function.lower(*arguments).compile()
        assert not any(name in compiled.as_text() for name in COLLECTIVES), way
        found = compiled(*arguments)
        assert len(found.sharding.device_set) == 4, way
        np.testing.assert_allclose(
            np.asarray(found).squeeze(), expected[:, 0], atol=1e-4, err_msg=way
        )


if __name__ == "__main__":
    {"types": check_types, "pictures": check_pictures}[sys.argv[1]](*sys.argv[2:])

"""Batches of patch synthesis on four devices. Run as a script, this file checks the named cases."""

import os
import subprocess
import sys
from functools import partial

import jax
import numpy as np
import pytest
from jax.sharding import NamedSharding, PartitionSpec

from tests import quick
from tests.compiling import jit_for_one_call
from tests.pictures import example

METHODS = {
    "fast": {},
    "best-tile": {"preset": "best", "tile": True},
    "paper": {"preset": "paper"},
    "paper-tile": {"preset": "paper", "tile": True},
}
COLLECTIVES = "all-gather", "all-to-all", "all-reduce", "collective-permute"


def on_four_devices(*arguments):
    line = [sys.executable, "-m", "tests.patch.test_sharding", *arguments]
    variables = os.environ | {"JAX_NUM_CPU_DEVICES": "4"}
    done = subprocess.run(line, capture_output=True, text=True, env=variables)
    assert done.returncode == 0, done.stderr


@pytest.mark.long
def test_every_carry_varies_under_shard_map_whether_the_key_or_the_exemplar_does():
    on_four_devices("types")


@pytest.mark.long
def test_each_device_makes_its_own_pictures_without_hearing_from_another():
    on_four_devices("pictures")


def make(method):
    return partial(quick.synthesize, shape=(48, 64), **METHODS[method])


def inputs():
    exemplars = [example(name)[:48, :48] for name in ("leaves", "stones", "bricks", "leaves")]
    return jax.random.split(jax.random.key(0), 4), np.stack(exemplars)


def check_types():
    (keys, exemplars), mesh = inputs(), jax.make_mesh((4,), ("batch",))
    split = NamedSharding(mesh, PartitionSpec("batch"))
    # Alpha adds the loop that shrinks the cells.
    cut_outs = np.concatenate([exemplars, np.ones_like(exemplars[..., :1])], axis=-1)
    best, fast, paper = (make(name) for name in ("best-tile", "fast", "paper-tile"))
    for one, batch in (
        (partial(best, exemplar=exemplars[0]), keys),
        (partial(fast, keys[0]), cut_outs),
        (partial(paper, exemplar=exemplars[0]), keys),
        (partial(paper, keys[0]), cut_outs),
    ):
        specs = {"in_specs": split.spec, "out_specs": split.spec}
        sharded = jax.shard_map(lambda part, one=one: one(part[0])[None], mesh=mesh, **specs)
        jax.eval_shape(sharded, jax.device_put(batch, split))


def check_pictures():
    """An `Explicit` axis runs a method by `shard_map`, so the cheaper preset takes the others."""
    batch, mesh, spec = inputs(), jax.make_mesh((4,), ("batch",)), PartitionSpec("batch")
    placed = jax.device_put(batch, NamedSharding(mesh, spec))
    for method, ways in ("fast", ["explicit"]), ("paper", ["shard_map", "explicit", "pmap"]):
        one = make(method)
        expected = np.stack(list(map(jit_for_one_call(one), *batch)))
        by_hand = jax.shard_map(jax.vmap(one), mesh=mesh, in_specs=spec, out_specs=spec)
        programs = {
            "shard_map": (jax.jit(by_hand), placed),
            "explicit": (jax.jit(jax.vmap(one)), placed),
            "pmap": (jax.pmap(one), batch),
        }
        for way in ways:
            function, arguments = programs[way]
            compiled = function.lower(*arguments).compile({"xla_backend_optimization_level": 0})
            assert not any(name in compiled.as_text() for name in COLLECTIVES), way
            found = compiled(*arguments)
            assert len(found.sharding.device_set) == 4, way
            np.testing.assert_allclose(found, expected, atol=1e-4, err_msg=f"{method} {way}")


if __name__ == "__main__":
    {"types": check_types, "pictures": check_pictures}[sys.argv[1]]()

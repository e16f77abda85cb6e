"""python -m tests.synthesis.sharded NAME, on four devices: a batch in each way, against one device.

With a second argument it only lowers on an explicit axis, which goes through `shard_map` too, and
finds most faults.
"""

import sys

import jax
import numpy as np
from jax.sharding import PartitionSpec as P

import texjax
from tests import quick
from tests.pictures import example

LEAVES = example("leaves")
EXEMPLARS = np.stack([LEAVES[top : top + 144 : 3, :144:3] for top in range(0, 128, 32)])
RAMP = np.indices((48, 48, 1), np.float32)[1] / 47
GUIDES = np.stack([np.rot90(RAMP, turns) for turns in range(4)])


def maker(name):
    def make(key, exemplar, guide, vgg):
        if name == "transfer":
            return texjax.transfer(key, exemplar, guide, steps=2, backbone=vgg)
        if name == "two-scales":
            method = texjax.make_method("gram", steps=2, layers=["relu1_1"])
            large = exemplar.repeat(2, 0).repeat(2, 1)
            return quick.synthesize(key, large, (96, 96), method=method, backbone=vgg)
        method, _, preset = name.partition("-")
        options = {"method": method, "preset": preset or "fast"}
        options |= {} if method == "patch" else {"steps": 2, "backbone": vgg}
        if name in ("patch", "guided", "guided-paper"):
            options["labels"] = RAMP > 0.5, guide > 0.5
        return quick.synthesize(key, exemplar, (48, 48), **options)

    return make


def main(name, lower_only=False):
    mesh, vgg = jax.make_mesh((4,), ("batch",)), texjax.load_vgg19()
    batch = jax.random.split(jax.random.key(0), 4), EXEMPLARS, GUIDES
    each = jax.vmap(maker(name), (0, 0, 0, None))
    sharded = jax.device_put(batch, jax.NamedSharding(mesh, P("batch")))
    whole = jax.device_put(vgg, jax.NamedSharding(mesh, P()))
    by_hand = jax.shard_map(
        each, mesh=mesh, in_specs=(*[P("batch")] * 3, P()), out_specs=P("batch")
    )
    with jax.set_mesh(mesh):
        explicit = jax.jit(each).lower(*sharded, whole)
        assert "stablehlo.all_" not in explicit.as_text()
        if lower_only:
            return
        manual = jax.jit(by_hand).lower(*sharded, whole)
    mapped = jax.pmap(maker(name), in_axes=(0, 0, 0, None)).lower(*batch, vgg)
    ways = (explicit, (*sharded, whole)), (manual, (*sharded, whole)), (mapped, (*batch, vgg))
    wanted = jax.jit(each)(*batch, vgg)
    for lowered, arguments in ways:
        compiled = lowered.compile()
        assert " all-gather" not in compiled.as_text()
        errors = abs(np.asarray(compiled(*arguments)) - np.asarray(wanted))
        assert errors.mean() < 0.02 * np.std(wanted, axis=0).mean(), errors.mean()


if __name__ == "__main__":
    for name in sys.argv[1].split(","):
        main(name, len(sys.argv) > 2)

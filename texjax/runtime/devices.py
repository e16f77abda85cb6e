"""Splitting a batch between devices, on one machine or several."""

from collections.abc import Hashable
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import AxisType, Mesh, NamedSharding, PartitionSpec
from jaxtyping import Array, Int

from texjax.errors import InputError
from texjax.inputs.numbers import check_counts

Tree = TypeVar("Tree")


def make_mesh(count: int | None = None) -> Mesh:
    """A mesh of the first `count` devices: by default one, or all in a run on several machines."""
    devices, several = jax.devices(), jax.process_count() > 1
    count = (len(devices) if several else 1) if count is None else count
    check_counts(devices=count)
    if count > len(devices):
        raise InputError(
            f"{count} devices were asked for, and JAX sees {len(devices)}. Ask for fewer. "
            f"On a CPU, JAX_NUM_CPU_DEVICES={count} gives that many."
        )
    if several and count < len(devices):
        raise InputError(f"a run on several machines uses all {len(devices)} devices, not {count}.")
    return Mesh(np.array(devices[:count]), ("batch",), axis_types=(AxisType.Auto,))


def replicated(tree: Tree, mesh: Mesh) -> Tree:
    """A copy on every device, which shares no memory with `tree` and so may be donated."""
    everywhere = NamedSharding(mesh, PartitionSpec())
    return jax.tree.map(
        lambda x: jax.make_array_from_process_local_data(everywhere, np.array(x), np.shape(x)), tree
    )


def share_of(batch: int, axis_name: Hashable | None, mesh: Mesh | None) -> Int[Array, " n"]:
    """The numbers of the examples that this device makes. All that follows is split as they are."""
    if axis_name is not None and mesh is not None:
        raise InputError("give axis_name under pmap, or mesh under jit, but not both.")
    devices = jax.lax.axis_size(axis_name) if axis_name is not None else mesh.size if mesh else 1
    if batch % devices:
        raise InputError(
            f"a batch of {batch} can't be split between {devices} devices. "
            "Use a number of devices that divides it."
        )
    if axis_name is not None:
        return jnp.arange(batch).reshape(devices, -1)[jax.lax.axis_index(axis_name)]
    if mesh is None:
        return jnp.arange(batch)
    split = NamedSharding(mesh, PartitionSpec(mesh.axis_names))
    return jax.lax.with_sharding_constraint(jnp.arange(batch), split)


def join_cluster(coordinator: str, processes: int | None, process: int | None) -> None:
    """Start `jax.distributed`. With "auto", JAX asks the TPU pod, Slurm or Open MPI."""
    if coordinator == "auto":
        jax.distributed.initialize()
        return
    host, _, port = coordinator.rpartition(":")
    if not host or not port.isdecimal() or int(port) > 65535:
        raise InputError(f"--coordinator {coordinator} is no address. Give HOST:PORT, or auto.")
    if processes is None or process is None or not 0 <= process < processes:
        raise InputError("--coordinator needs --processes N, and a --process from 0 to N − 1.")
    # By default JAX would listen on every interface, and probe for a cloud.
    jax.distributed.initialize(
        coordinator,
        processes,
        process,
        cluster_detection_method="deactivate",
        coordinator_bind_address=coordinator,
    )

"""Naming the device, and splitting a batch between devices, on one machine or several."""

import os
import re
import subprocess
import sys
from contextlib import suppress
from pathlib import Path
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import AxisType, Mesh, NamedSharding, PartitionSpec
from jaxtyping import Array

from texjax.errors import InputError, check_counts, how_to_install

Tree = TypeVar("Tree")

_CARDS = Path("/sys/bus/pci/devices")
_NVIDIA, _DISPLAY = "0x10de", "0x03"  # a PCI vendor, and a class


def describe_device() -> str:
    """Name the device, as in "device: GPU, Tesla T4 (1 of 2)"."""
    first, *others = jax.local_devices()
    kind = "" if first.device_kind == first.platform else f", {first.device_kind}"
    return f"device: {first.platform.upper()}{kind}" + f" (1 of {1 + len(others)})" * bool(others)


def announce_device() -> None:
    """Name the device on standard error, and warn there of a GPU that JAX can't see."""
    print(describe_device(), file=sys.stderr, flush=True)
    chosen = os.environ.get("JAX_PLATFORMS") == "cpu"
    if jax.local_devices()[0].platform == "cpu" and not chosen and (card := _unseen_gpu()):
        print(
            f"warning: this machine has {card}, which JAX can't see. It needs Linux or WSL, the "
            f"card's driver, and {how_to_install('cuda')}. JAX_PLATFORMS=cpu hides this warning.",
            file=sys.stderr,
        )


def cores_for_threads() -> int:
    """Count the cores that this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def make_mesh(count: int | None = None) -> Mesh:
    """Make a mesh of the first `count` devices: by default one, or all of several machines'."""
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
    """Copy a tree to every device. It shares no memory with `tree`, and so may be donated."""
    everywhere = NamedSharding(mesh, PartitionSpec())

    def copy(x: Array) -> Array:
        if is_key(x):
            return jax.random.wrap_key_data(
                copy(jax.random.key_data(x)), impl=jax.random.key_impl(x)
            )
        return jax.make_array_from_process_local_data(everywhere, np.array(x), np.shape(x))

    return jax.tree.map(copy, tree)


def is_key(leaf: object) -> bool:
    """Tell whether a leaf is a PRNG key, which NumPy can't hold. Some optimisers keep one."""
    return isinstance(leaf, jax.Array) and jnp.issubdtype(leaf.dtype, jax.dtypes.prng_key)


def own_gpus() -> list[int] | None:
    """Deal a machine's GPUs out to the tasks that Slurm or Open MPI has started on it.

    Returns this task's, or None to leave the choice to JAX, which would give it one or all.
    """
    get = os.environ.get
    if "OMPI_COMM_WORLD_LOCAL_RANK" in os.environ:
        task, tasks = (int(os.environ[f"OMPI_COMM_WORLD_LOCAL_{x}"]) for x in ("RANK", "SIZE"))
    elif counts := get("SLURM_STEP_TASKS_PER_NODE"):  # as in "2(x3),1"
        runs = re.findall(r"(\d+)(?:\(x(\d+)\))?", counts)
        nodes = [int(count) for count, times in runs for _ in range(int(times or 1))]
        task, tasks = int(get("SLURM_LOCALID", 0)), nodes[int(get("SLURM_NODEID", 0))]
    else:
        return None
    named = get("CUDA_VISIBLE_DEVICES", get("ROCR_VISIBLE_DEVICES"))
    seen = len(_listed_gpus() if named is None else re.findall(r"[^,]+", named))
    if not seen or get("JAX_LOCAL_DEVICE_IDS"):
        return None
    # The launcher may have dealt them already, and then a task sees only its own.
    dealt = get("SLURM_GPUS_PER_TASK") or seen < max(tasks, int(get("SLURM_GPUS_ON_NODE", 0)))
    return list(range(seen) if dealt else range(task, seen, tasks))


def _listed_gpus() -> list[str]:
    """Name the cards that NVIDIA's own tool lists."""
    with suppress(OSError, subprocess.SubprocessError):
        listed = subprocess.run(["nvidia-smi", "-L"], capture_output=True, text=True, timeout=5)
        return re.findall(r"^GPU \d+: (.*?)(?: \(.*)?$", listed.stdout, re.MULTILINE)
    return []


def _unseen_gpu() -> str | None:
    """Look for a card by NVIDIA's own tool, and then on the PCI bus, which needs no driver."""
    if listed := _listed_gpus():
        return f"a GPU, {listed[0]}"
    for card in _CARDS.glob("*"):
        with suppress(OSError):
            vendor, kind = ((card / name).read_text().strip() for name in ("vendor", "class"))
            if vendor == _NVIDIA and kind.startswith(_DISPLAY):
                return "an NVIDIA GPU"
    return None

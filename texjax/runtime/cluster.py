"""Several processes on one job: joining them, and having a trainer's fail and stop together.

A process that leaves alone strands the others in a collective. So all must make the same calls
here, in the same order. With one process, nothing is exchanged.
"""

import ipaddress
import logging
import os
import signal
import socket
import threading
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jaxtyping import Array

from texjax.errors import InputError
from texjax.runtime.devices import own_gpus

_VOTES_AHEAD = 2  # queued behind the one that the host waits for, as steps are

_log = logging.getLogger("texjax")


def join_cluster(coordinator: str, processes: int | None, process: int | None) -> None:
    """Join the other processes, to run programs that span them.

    It turns the compilation cache off. Only process 0 would write it, and so on separate disks only
    that one would find a program there, while GPUs that compile wait for all the others to.
    """
    _start(coordinator, processes, process)
    jax.config.update("jax_enable_compilation_cache", False)


def take_share(coordinator: str, processes: int | None, process: int | None) -> None:
    """Meet the other processes only to learn this one's index and devices.

    Each then works alone. None waits for a slower one, or is ended because another has died.
    """
    _start(coordinator, processes, process)
    with leaving():
        jax.devices()


def _start(coordinator: str, processes: int | None, process: int | None) -> None:
    """Start `jax.distributed`. With "auto", JAX asks the TPU pod, Slurm or Open MPI."""
    handler = signal.getsignal(signal.SIGTERM)
    gpus: Sequence[int] | None = own_gpus()
    if coordinator == "auto":  # JAX would not show the address before it listened on every other.
        from jax._src.clusters import ClusterEnv

        named = os.environ.get("JAX_COORDINATOR_ADDRESS")
        found = ClusterEnv.auto_detect_unset_distributed_params(
            named, processes, process, gpus, None, 300
        )
        if None in found[:3]:
            raise InputError("--coordinator auto found no cluster here. Give HOST:PORT instead.")
        coordinator, processes, process, gpus = str(found[0]), *found[1:]
    host, _, port = coordinator.rpartition(":")
    if not host or not port.isdecimal() or int(port) > 65535:
        raise InputError(f"--coordinator {coordinator} is no address. Give HOST:PORT, or auto.")
    if processes is None or process is None or not 0 <= process < processes:
        raise InputError("--coordinator needs --processes N, and a --process from 0 to N − 1.")
    jax.distributed.initialize(
        coordinator,
        processes,
        process,
        local_device_ids=gpus,
        cluster_detection_method="deactivate",
        coordinator_bind_address=_bind_address(host, port) if process == 0 else coordinator,
    )
    if handler is not None and threading.current_thread() is threading.main_thread():
        signal.signal(signal.SIGTERM, handler)  # JAX has put in its own, which swallows the signal


@contextmanager
def leaving() -> Iterator[None]:
    """After the block, leave any cluster. If process 0 just exits, JAX aborts the others."""
    try:
        yield
    finally:
        jax.distributed.shutdown()


def from_each(number: int) -> list[int]:
    """Gather every process's number, in their order. This waits for all of them."""
    if jax.process_count() == 1:
        return [number]
    return _gathered(_offered(number)).tolist()


@contextmanager
def together() -> Iterator[None]:
    """End the block when every process has. If it fails in one, it fails in all."""
    try:
        yield
    except Exception:
        from_each(1)
        raise
    if any(failed := from_each(0)):
        raise InputError(f"process {failed.index(1)} can't go on. Its own message says why.")


@contextmanager
def deferred_signals() -> Iterator[Callable[[], bool]]:
    """Hold Ctrl-C and SIGTERM back until the block ends, and say whether one is waiting.

    Several processes all hear of a signal to any one at the same call, and all get it at the end.
    """
    caught: list[int] = []
    votes: deque[Array] = deque()
    agreed = 0

    def interrupted() -> bool:
        nonlocal agreed
        if jax.process_count() == 1:
            return bool(caught)
        votes.append(_offered(max(caught, default=0)))
        if len(votes) > _VOTES_AHEAD:
            agreed = max(agreed, *_gathered(votes.popleft()))
        return bool(agreed)

    numbers = signal.SIGINT, signal.SIGTERM
    main = threading.current_thread() is threading.main_thread()
    heeded = [n for n in numbers if main and signal.getsignal(n) not in (None, signal.SIG_IGN)]
    handlers = {n: signal.signal(n, lambda number, _: caught.append(number)) for n in heeded}
    try:
        yield interrupted
        anywhere = max(from_each(max(caught, default=0)))
    finally:
        for number, handler in handlers.items():
            signal.signal(number, handler)
    if caught or anywhere:
        signal.raise_signal(caught[0] if caught else anywhere)


def _offered(number: int) -> Array:
    """Queue the gathering of each device's number onto every device, and don't wait for it."""
    mesh = Mesh(np.array(jax.devices()), ("devices",))
    own = np.full(jax.local_device_count(), number, np.int32)
    split = NamedSharding(mesh, PartitionSpec("devices"))
    numbers = jax.make_array_from_process_local_data(split, own, (mesh.size,))
    return jax.jit(jnp.positive, out_shardings=NamedSharding(mesh, PartitionSpec()))(numbers)


def _gathered(numbers: Array) -> np.ndarray:
    """Wait for gathered numbers, and keep one for each process."""
    _, firsts = np.unique([device.process_index for device in jax.devices()], return_index=True)
    return np.asarray(numbers)[firsts]


def _bind_address(host: str, port: str) -> str:
    """Choose the one address that process 0 listens at, unless the user has asked for more."""
    if chosen := os.environ.get("JAX_COORDINATOR_BIND_ADDRESS"):
        return chosen
    try:
        found = socket.getaddrinfo(name := host.strip("[]"), None, type=socket.SOCK_STREAM)
    except (OSError, UnicodeError) as error:
        raise InputError(
            f"this machine doesn't know {host}. Give --coordinator its address in numbers."
        ) from error
    addresses = (ipaddress.ip_address(address[0]) for *_, address in found)
    address = min(addresses, key=lambda each: (each.is_loopback, each.version))
    if address.is_loopback and name.lower() not in (str(address), "localhost"):
        _log.warning(
            f"{host} is {address} on this machine, where no other can reach process 0. If one "
            "must, give --coordinator the address in numbers, or set JAX_COORDINATOR_BIND_ADDRESS "
            f"to [::]:{port} for every interface."
        )
    return f"[{address}]:{port}" if address.version == 6 else f"{address}:{port}"

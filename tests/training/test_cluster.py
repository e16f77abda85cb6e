"""Training in several processes. Real ones meet on loopback, and nothing else is ever bound."""

import shutil
import signal
import socket
import subprocess
import sys
from pathlib import Path
from unittest.mock import Mock

import jax
import pytest

import texjax
from texjax.io import runs
from texjax.runtime import cluster


@pytest.fixture
def started(monkeypatch):
    """In place of `jax.distributed.initialize`, with a table of hosts in place of the system's."""

    def resolve(host, *_, **__):
        hosts = {"debian": "127.0.1.1", "named": "192.0.2.7"}
        if host not in hosts:
            raise socket.gaierror
        return [(socket.AF_INET, socket.SOCK_STREAM, 0, "", (hosts[host], 0))]

    monkeypatch.setattr(socket, "getaddrinfo", resolve)
    monkeypatch.setattr(jax.distributed, "initialize", initialize := Mock())
    monkeypatch.delenv("JAX_COORDINATOR_BIND_ADDRESS", raising=False)
    cached = jax.config.jax_enable_compilation_cache
    yield initialize
    jax.config.update("jax_enable_compilation_cache", cached)


@pytest.mark.parametrize(
    ("host", "bound"),
    [("debian", "[::]"), *((x, x) for x in ("named", "localhost", "127.0.0.1", "[::1]"))],
)
def test_process_0_listens_widely_only_if_its_name_is_loopback(host, bound, started, caplog):
    cluster.join_cluster(f"{host}:8476", 2, 0)
    assert started.call_args.kwargs["coordinator_bind_address"] == f"{bound}:8476"
    assert ("every interface" in caplog.text) == (host == "debian")


def test_jaxs_own_variable_chooses_the_address(started, monkeypatch):
    monkeypatch.setenv("JAX_COORDINATOR_BIND_ADDRESS", "192.0.2.8:1")
    cluster.join_cluster("debian:8476", 2, 0)
    assert started.call_args.kwargs["coordinator_bind_address"] == "192.0.2.8:1"


def test_only_process_0_must_know_its_name(started):
    with pytest.raises(texjax.InputError, match="doesn't know nowhere"):
        cluster.join_cluster("nowhere:8476", 2, 0)
    cluster.join_cluster("nowhere:8476", 2, 1)
    assert [call.args for call in started.call_args_list] == [("nowhere:8476", 2, 1)]


@pytest.mark.parametrize("coordinator", ["auto", "named:8476"])
def test_several_processes_use_no_compilation_cache(coordinator, started):
    cluster.join_cluster(coordinator, 2, 1)
    assert not jax.config.jax_enable_compilation_cache


def in_two_processes(code, *arguments):
    """Each one's exit code and messages. `code` has its `number`, and process 0's `address`."""
    with socket.socket() as free:
        free.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{free.getsockname()[1]}"

    def start(number):
        whole = f"import sys\nnumber, address = {number}, {address!r}\n{code}"
        line = [sys.executable, "-c", whole, *map(str, arguments)]
        return subprocess.Popen(
            line, cwd=Path(__file__).parents[2], stderr=subprocess.PIPE, text=True
        )

    both = [start(number) for number in (0, 1)]
    try:
        messages = [process.communicate(timeout=300)[1] for process in both]
    finally:
        for process in both:
            process.kill()
    return [process.returncode for process in both], messages


# The command itself, on the toy model. One process gets a signal during its third step.
SIGNALLED = """
import os, signal
from texjax import cli
from tests.training import toy
from texjax.training import loop
folder, target, sent = sys.argv[1], *map(int, sys.argv[2:])
step, taken = loop._step, []
def counted(*arguments):
    taken.append(1)
    if len(taken) == 3 and number == target:
        os.kill(os.getpid(), sent)
    return step(*arguments)
loop._step = counted
sys.argv = ["texjax", "train", "toy", "leaves", "-o", folder, "--scale", "0.125", "--steps", "500"]
sys.argv += ["--coordinator", address, "--processes", "2", "--process", str(number)]
cli.main()
"""


@pytest.mark.long
@pytest.mark.parametrize(("target", "sent"), [(1, signal.SIGTERM), (0, signal.SIGINT)])
def test_a_signal_to_one_process_saves_and_stops_both(target, sent, tmp_path):
    codes, messages = in_two_processes(SIGNALLED, tmp_path, target, int(sent))
    assert codes == [128 + sent] * 2, messages
    assert [each.splitlines()[-1] for each in messages] == ["stopped"] * 2
    assert runs.read_latest(tmp_path).step == 5  # two more were queued


@pytest.mark.long
def test_processes_that_differ_all_refuse_to_start(tmp_path):
    code = """
from texjax.runtime.cluster import join_cluster, leaving
join_cluster(address, 2, number)
from tests.training.tiny import *
def refused(folder, steps=6):
    try:
        train(f"{sys.argv[1]}/{folder}", steps)
    except texjax.InputError as error:
        print("refused:", error, file=sys.stderr)
with leaving():
    refused(["run", "unshared"][number])
    refused("run", 6 + number)
    refused("foreign")
"""
    stored = Path(__file__).parents[1] / "release" / "stored" / "run-v1.tar.xz"
    shutil.unpack_archive(stored, tmp_path / "run", filter="data")
    (tmp_path / "foreign" / "notes").mkdir(parents=True)
    codes, messages = in_two_processes(code, tmp_path)
    assert codes == [0, 0], messages
    for message, last in zip(messages, ("is not a run", "process 0 can't go on"), strict=True):
        apart, longer, foreign = message.split("refused:")[1:]
        assert "process 0 finds step 2" in apart
        assert "process 1 finds no checkpoint" in apart
        assert "process 1 has another" in longer
        assert last in foreign
    assert runs.read_latest(tmp_path / "run").step == 2

"""Work in several processes. Real ones meet on loopback, and nothing else is ever bound."""

import shutil
import signal
import socket
import subprocess
import sys
from pathlib import Path
from unittest.mock import Mock

import jax
import numpy as np
import pytest

import texjax
from tests.pictures import example
from texjax.io import runs
from texjax.io.input_files import InputFiles
from texjax.io.output_files import OutputFiles
from texjax.runtime import cluster


@pytest.fixture
def started(monkeypatch):
    """In place of `jax.distributed.initialize`, with a table of hosts in place of the system's."""

    def resolve(host, *_, **__):
        hosts = {"debian": "127.0.1.1", "named": "192.0.2.7", "localhost": "::1 127.0.0.1"}
        hosts |= {"::1": "::1", "127.0.0.1": "127.0.0.1"}
        if host not in hosts:
            raise socket.gaierror
        return [
            (socket.AF_INET, socket.SOCK_STREAM, 0, "", (each, 0)) for each in hosts[host].split()
        ]

    monkeypatch.setattr(socket, "getaddrinfo", resolve)
    monkeypatch.setattr(jax.distributed, "initialize", initialize := Mock())
    monkeypatch.delenv("JAX_COORDINATOR_BIND_ADDRESS", raising=False)
    slurm = {"JOB_ID": "0", "STEP_NODELIST": "named", "NTASKS": "2", "PROCID": "0", "LOCALID": "0"}
    for name, value in slurm.items():
        monkeypatch.setenv(f"SLURM_{name}", value)
    cached = jax.config.jax_enable_compilation_cache
    yield initialize
    jax.config.update("jax_enable_compilation_cache", cached)


@pytest.mark.parametrize(
    ("host", "bound"),
    [
        ("debian", "127.0.1.1"),
        ("named", "192.0.2.7"),
        ("localhost", "127.0.0.1"),
        ("[::1]", "[::1]"),
    ],
)
def test_process_0_listens_on_one_address(host, bound, started, caplog):
    cluster.join_cluster(f"{host}:8476", 2, 0)
    assert started.call_args.kwargs["coordinator_bind_address"] == f"{bound}:8476"
    assert ("no other can reach" in caplog.text) == (host == "debian")


def test_with_auto_it_listens_on_the_address_that_slurm_gives(started):
    cluster.take_share("auto", None, None)
    address, *numbers = started.call_args.args
    assert (address.split(":")[0], numbers) == ("named", [2, 0])
    bound = started.call_args.kwargs["coordinator_bind_address"]
    assert bound == address.replace("named", "192.0.2.7")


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


# The command itself, with a method that draws noise. Process `dying` dies at its second.
SYNTH = """
import os, signal, jax
from texjax import cli
from texjax.synthesis import folders, methods
dying, *words = sys.argv[1:]
made = []
def noise(key, prepared, progress):
    made.append(1)
    if len(made) == 2 and number == int(dying):
        os.kill(os.getpid(), signal.SIGKILL)
    print("making", file=sys.stderr)
    return jax.random.uniform(key, (16, 16, 3)) * prepared.exemplar.pixels[:16, :16]
methods.run_request, folders.precompile = noise, lambda *_: None
sys.argv = ["texjax", "synth", *words, "--size", "16", "--preset", "fast"]
sys.argv += ["--coordinator", address, "--processes", "2", "--process", str(number)]
cli.main()
"""


@pytest.mark.long
@pytest.mark.parametrize(("exemplar", "output", "count"), [("a.png", "o.png", 5), ("", "", 1)])
def test_two_processes_write_what_one_would_and_after_a_death_only_what_is_missing(
    exemplar, output, count, tmp_path
):
    for folder in "in", "out":
        (tmp_path / folder).mkdir()
    for number, name in enumerate("abcde"):
        texjax.write_image(tmp_path / "in" / f"{name}.png", example("leaves")[number : 32 + number])
    words = tmp_path / "in" / exemplar, "-o", tmp_path / "out" / output, "--count", count

    def run(dying, *more):
        codes, messages = in_two_processes(SYNTH, dying, *words, *more)
        return codes, [each.count("making") for each in messages]

    assert run(0) == ([-signal.SIGKILL, 0], [1, 2])
    assert run(-1) == ([0, 0], [2, 0])
    files = sorted((tmp_path / "out").glob("*.png"))
    assert len(files) == 5
    for number, file in enumerate(files):
        key, top = jax.random.fold_in(jax.random.key(0), number % count), number // count
        expected = jax.random.uniform(key, (16, 16, 3)) * example("leaves")[top : top + 16, :16]
        np.testing.assert_allclose(texjax.read_image(file), expected, atol=0.51 / 255)


def test_a_result_is_made_again_if_its_job_its_input_or_its_own_file_has_changed(tmp_path):
    texjax.write_image(source := tmp_path / "in.png", picture := example("leaves")[:16, :16])

    def outputs(settings="seed 0"):
        like = (inputs := InputFiles()).exemplars([str(source)])
        (files := OutputFiles(str(tmp_path / "o.png"), 3, like)).keep_receipts(settings, inputs)
        return files

    assert len(list(outputs().write([picture, picture], [0, 2]))) == 2
    assert (outputs().missing(range(3)), outputs("seed 1").missing(range(3))) == ([1], [0, 1, 2])
    texjax.write_image(tmp_path / "o-2.png", 1 - picture)
    assert outputs().missing(range(3)) == [1, 2]
    texjax.write_image(source, 1 - picture)
    assert outputs().missing(range(3)) == [0, 1, 2]

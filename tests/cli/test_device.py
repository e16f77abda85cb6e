"""Which devices a command names, warns of, and takes."""

import os
import subprocess
import sys
from types import SimpleNamespace
from unittest.mock import Mock

import jax
import pytest

from texjax.runtime import cluster, devices


@pytest.fixture(autouse=True)
def _a_machine_with_nothing(tmp_path, monkeypatch):
    monkeypatch.setenv("PATH", str(tmp_path))
    monkeypatch.delenv("JAX_PLATFORMS", raising=False)
    monkeypatch.setattr(devices, "_CARDS", tmp_path)
    with_devices(monkeypatch, 1, "cpu", "cpu")


def with_devices(monkeypatch, count, platform, kind):
    found = [SimpleNamespace(platform=platform, device_kind=kind)] * count
    monkeypatch.setattr(jax, "local_devices", lambda: found)


def with_card(folder, vendor, kind):
    (card := folder / f"{vendor}-{kind}").mkdir()
    (card / "vendor").write_text(f"{vendor}\n")
    (card / "class").write_text(f"{kind}\n")


def said(capsys):
    devices.announce_device()
    return capsys.readouterr().err


def test_only_a_gpu_that_is_not_used_and_not_declined_is_warned_of(tmp_path, capsys, monkeypatch):
    with_card(tmp_path, "0x8086", "0x030000")
    with_card(tmp_path, "0x10de", "0x040300")
    assert said(capsys) == "device: CPU\n"
    with_card(tmp_path, "0x10de", "0x030200")
    assert "an NVIDIA GPU, which JAX can't see" in (warning := said(capsys))
    assert "[cuda]" in warning
    with monkeypatch.context() as declined:
        declined.setenv("JAX_PLATFORMS", "cpu")
        assert said(capsys) == "device: CPU\n"
    with_devices(monkeypatch, 2, "gpu", "Tesla T4")
    assert said(capsys) == "device: GPU, Tesla T4 (1 of 2)\n"


@pytest.mark.parametrize("listed", ["GPU 0: Tesla T4 (UUID: GPU-1)", "No devices found."])
def test_the_driver_names_the_card(listed, tmp_path, capsys):
    (tool := tmp_path / "nvidia-smi").write_text(f"#!/bin/sh\necho '{listed}'\n")
    tool.chmod(0o755)
    assert ("has a GPU, Tesla T4, which" in said(capsys)) == listed.startswith("GPU")


SLURM = {"SLURM_STEP_TASKS_PER_NODE": "1(x2),2,4", "CUDA_VISIBLE_DEVICES": "4,5,6,7"}


@pytest.mark.parametrize(
    ("variables", "shares"),
    [
        (SLURM | {"SLURM_NODEID": "1"}, [[0, 1, 2, 3]]),
        (SLURM | {"SLURM_NODEID": "2"}, [[0, 2], [1, 3]]),
        (SLURM | {"SLURM_NODEID": "3", "SLURM_GPUS_ON_NODE": "4"}, [[0], [1], [2], [3]]),
        # Slurm has bound each task to its own cards.
        (SLURM | {"SLURM_NODEID": "2", "SLURM_GPUS_ON_NODE": "8"}, [[0, 1, 2, 3]] * 2),
        (SLURM | {"SLURM_NODEID": "2", "SLURM_GPUS_PER_TASK": "4"}, [[0, 1, 2, 3]] * 2),
        (SLURM | {"SLURM_NODEID": "3", "CUDA_VISIBLE_DEVICES": "0"}, [[0]] * 4),
        ({"SLURM_STEP_TASKS_PER_NODE": "2"}, [[0, 2], [1]]),  # nvidia-smi lists three
        ({"OMPI_COMM_WORLD_LOCAL_SIZE": "3"}, [[0], [1], [2]]),
        (SLURM | {"JAX_LOCAL_DEVICE_IDS": "1"}, [None]),
        (SLURM | {"CUDA_VISIBLE_DEVICES": ""}, [None]),
        ({"CUDA_VISIBLE_DEVICES": "0,1"}, [None]),
    ],
)
@pytest.mark.parametrize("coordinator", ["auto", "127.0.0.1:8476"])
def test_a_nodes_tasks_use_each_of_its_gpus_once(
    variables, shares, coordinator, tmp_path, monkeypatch
):
    (tool := tmp_path / "nvidia-smi").write_text("#!/bin/sh\n" + "echo 'GPU 0: T4 (UUID: 1)'\n" * 3)
    tool.chmod(0o755)
    monkeypatch.setattr(jax.distributed, "initialize", initialize := Mock())
    rank = "SLURM_LOCALID" if "SLURM" in str(variables) else "OMPI_COMM_WORLD_LOCAL_RANK"
    for task in range(len(shares)):
        ranked = {rank: str(task)} if len(variables) > 1 or len(shares) > 1 else {}
        known = {"PATH": str(tmp_path), "JAX_COORDINATOR_ADDRESS": "127.0.0.1:8476"}
        monkeypatch.setattr(os, "environ", known | variables | ranked)
        cluster.take_share(coordinator, len(shares), task)
    assert [call.kwargs["local_device_ids"] for call in initialize.call_args_list] == shares


def test_the_command_takes_only_the_gpu_memory_that_it_needs_and_the_library_sets_nothing():
    program = """
import os, sys, texjax
from texjax import cli
texjax.synthesize
print(os.environ.get("XLA_PYTHON_CLIENT_PREALLOCATE"))
commands = sys.modules["texjax.cli.commands"] = type(sys)("commands")
commands.run = lambda _: print(os.environ["XLA_PYTHON_CLIENT_PREALLOCATE"])
cli.main()
os.environ["XLA_PYTHON_CLIENT_PREALLOCATE"] = "true"
cli.main()
"""
    others = {name: value for name, value in os.environ.items() if "PREALLOCATE" not in name}
    done = subprocess.run([sys.executable, "-c", program], env=others, capture_output=True)
    assert done.stdout.split() == [b"None", b"false", b"true"], done.stderr

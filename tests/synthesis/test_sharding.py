"""The methods on a batch over four devices: with explicit axes, under `shard_map` and `pmap`."""

import os
import subprocess
import sys
from pathlib import Path

import pytest

PAPERS = "patch-paper,gram-paper,deepcorr-paper,guided-paper"


def run(*arguments):
    line = sys.executable, "-m", "tests.synthesis.sharded", *arguments
    variables = os.environ | {"JAX_NUM_CPU_DEVICES": "4", "JAX_PLATFORMS": "cpu"}
    root = Path(__file__).parents[2]
    done = subprocess.run(line, capture_output=True, text=True, env=variables, cwd=root)
    assert not done.returncode, done.stderr[-3000:]


@pytest.mark.long
def test_each_device_makes_its_own_part_as_one_device_would():
    run("gram")


@pytest.mark.long
def test_every_method_lowers_with_nothing_passing_between_devices():
    run(f"deepcorr,guided,patch,patch-best,two-scales,transfer,{PAPERS}", "lower")

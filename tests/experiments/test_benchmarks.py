"""That the benchmarks run and count rightly. No test compares times."""

import os
import subprocess
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from experiments.benchmarks.limit import operations
from texjax.ops.convolution import convolve

ROOT = Path(__file__).parents[2]


def test_operations_are_counted_through_loops_and_not_where_they_are_unused():
    def function(a, b):
        _ = b @ b.T
        return jax.lax.fori_loop(0, 7, lambda _, a: jnp.tanh(a @ b), a)

    assert operations(function, np.ones((3, 5)), np.ones((5, 5))) == 7 * 2 * 3 * 5 * 5


@pytest.mark.parametrize(("channels", "products"), [(8, 9), (64, 36 / 16)])
def test_a_convolution_counts_as_it_is_run(channels, products):
    image, kernel = np.ones((32, 32, channels), "f"), np.ones((3, 3, channels, channels), "f")
    assert operations(convolve, image, kernel, image[0, 0]) == 2 * products * (32 * channels) ** 2


@pytest.mark.exhaustive
def test_the_benchmarks_write_their_page_with_or_without_peers(tmp_path):
    page = tmp_path / "page.md"
    page.write_text((ROOT / "docs" / "performance.md").read_text("utf-8"), "utf-8")
    line = [sys.executable, "-m", "experiments.benchmarks", "--rounds", "1", "--page", page]
    subprocess.run(
        [*line, "--only", "patch", "gram"], cwd=ROOT, env=os.environ | {"PATH": ""}, check=True
    )
    measured, rest = page.read_text("utf-8").split("<!-- end -->")
    assert "## Large work" in rest
    rows = [row.split("|") for row in measured.splitlines() if "² |" in row]
    peers = {row[1].strip(): row[3].split()[:1] for row in rows}
    assert peers["Patch, warm, 512²"] == []
    assert peers["Gram step, 256²"] == ["PyTorch"]
    assert "Guided step, 512²" not in peers

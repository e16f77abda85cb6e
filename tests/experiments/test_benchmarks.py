"""That the benchmarks run and count rightly. No test compares times."""

import os
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import texjax
from experiments.benchmarks import steps
from experiments.benchmarks.__main__ import main
from experiments.benchmarks.limit import operations
from tests.end_to_end import quick_compiling  # noqa: F401
from tests.pictures import example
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


@pytest.mark.long
def test_the_benchmarks_write_their_page_with_or_without_peers(tmp_path, monkeypatch):
    """What is timed is made tiny, and G'MIC is hidden."""
    page, exemplar, noise = tmp_path / "page.md", tmp_path / "small.png", steps.noise
    page.write_text((ROOT / "docs" / "performance.md").read_text("utf-8"), "utf-8")
    texjax.write_image(exemplar, example("leaves")[:32, :32])
    monkeypatch.setattr(texjax, "synthesize", lambda *_, **__: jnp.zeros(1))
    monkeypatch.setattr(steps, "noise", lambda *_: noise(32, 32))
    monkeypatch.setattr(os, "environ", os.environ | {"PATH": ""})
    monkeypatch.setattr(jax.config, "update", lambda *_: None)  # or the tests' cache would go off
    flags = "--rounds", 1, "--page", page, "--exemplar", exemplar, "--only", "patch", "gram"
    flags += ("loss",)
    monkeypatch.setattr(sys, "argv", ["benchmarks", *map(str, flags)])
    main()
    measured, rest = page.read_text("utf-8").split("<!-- end -->")
    assert "## Large work" in rest
    rows = [row.split("|") for row in measured.splitlines() if "² |" in row]
    peers = {row[1].strip(): row[3].split()[:1] for row in rows}
    assert peers["Patch, warm, 512²"] == []
    assert peers["Gram step, 32²"] == ["PyTorch"]
    assert peers["`texture_loss` step, 32²"] == ["by"]
    assert not any(work.startswith("Guided") for work in peers)

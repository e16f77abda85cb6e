"""The command for an accelerator, at a tiny size and with only a bare machine's packages."""

import json
import os
import subprocess
import sys
from importlib import metadata
from pathlib import Path

import jax.numpy as jnp
import pytest
from packaging.requirements import Requirement
from packaging.utils import canonicalize_name
from PIL import Image

import texjax
from experiments.accelerator import check, train
from experiments.accelerator.cases import FAILED, PASSED, UNFINISHED, Setting, pack
from tests.end_to_end import quick_compiling  # noqa: F401
from tests.training import toy  # noqa: F401
from texjax.ops.platforms import by_platform

BARE = (
    "jax flax optax orbax-checkpoint chex pytest torch scipy pillow safetensors jaxtyping "
    "lazy-loader typer rich"
)
# Python runs this as each process starts.
SITE = """
import os, sys
sys.modules.update(dict.fromkeys({hidden}))
if "--case=kernel pixels" in sys.orig_argv:
    os.abort()
if "--case=kernel lattices" in sys.orig_argv:
    __import__("time").sleep(600)
"""


def needed_by(names):
    found, left = set(), list(names)
    while left:
        if (name := canonicalize_name(left.pop())) not in found:
            found.add(name)
            wanted = map(Requirement, metadata.requires(name) or ())
            left += [x.name for x in wanted if not x.marker or x.marker.evaluate({"extra": ""})]
    return found


@pytest.fixture
def command(tmp_path):
    """Runs it, and returns its exit code and the rows of its table that have a verdict."""
    kept = needed_by([*BARE.split(), "etils", "fsspec", "zipp"]) | {"texjax"}
    owners = metadata.packages_distributions()
    hidden = [name for name in owners if not kept & set(map(canonicalize_name, owners[name]))]
    assert {"platformdirs", "beartype", "imagecodecs", "huggingface_hub"} <= set(hidden)
    (tmp_path / "sitecustomize.py").write_text(SITE.format(hidden=hidden))
    variables = os.environ | {"PYTHONPATH": f"{tmp_path}{os.pathsep}{Path(__file__).parents[2]}"}

    def run(part, only, *flags):
        line = [sys.executable, "-m", "experiments.accelerator", part, "--tiny", "--only", only]
        done = subprocess.run([*line, *flags], cwd=tmp_path, env=variables)
        table = (tmp_path / "accelerator" / f"{part}.md").read_text("utf-8").splitlines()
        assert table[0].startswith("A rehearsal, at a tiny size. On ")
        rows = (row.strip("| ").split(" | ") for row in table[4:])
        return done.returncode, {name: rest for name, *rest in rows if rest[0] != UNFINISHED}

    return run


@pytest.mark.long
def test_check_goes_on_past_a_crash_and_a_hang_and_later_runs_only_what_is_left(command, tmp_path):
    code, rows = command("check", "method gram paper|kernel pixels|loss gram")
    verdicts = {name: row[0] for name, row in rows.items()}
    assert verdicts == {"method gram paper": PASSED, "kernel pixels": FAILED, "loss gram": PASSED}
    assert (code, "exit code: -6" in rows["kernel pixels"][1]) == (1, True)
    assert Image.open(tmp_path / "accelerator" / "check.png").convert("L").getextrema()[0] < 128

    kept = tmp_path / "accelerator" / "work" / "leaves-tiny" / "check-loss-gram.json"
    kept.write_text(json.dumps([PASSED, {"from": "before"}]))
    code, rows = command("check", "loss gram|kernel lattices", "--minutes", "0.2")
    assert (code, rows["loss gram"], "kernel lattices" in rows) == (
        3,
        [PASSED, "from: before"],
        False,
    )


@pytest.mark.long
def test_speed_times_a_step_beside_pytorch(command):
    code, rows = command("speed", "Gram step, 512|tqc")
    assert (code, len(rows)) == (0, 2)
    for figure in "ms", "compiling, s", "temporary MB", "PyTorch, ms", "times as fast":
        assert f"{figure}: " in rows["Gram step, 512²"][1]


@pytest.mark.long
def test_train_gives_scores_and_a_picture(command, tmp_path):
    code, rows = command("train", "texturenet small")
    assert (code, rows["texturenet small"][0]) == (0, PASSED)
    assert "steps done: 2; steps wanted: 2; tqc: " in rows["texturenet small"][1]
    assert (tmp_path / "accelerator" / "train.png").exists()


def test_training_that_is_out_of_time_is_saved_and_later_goes_on(tmp_path, monkeypatch):
    monkeypatch.setattr(train, "narrowed", lambda *_: texjax.make_model("toy").replace(steps=50))
    monkeypatch.setattr(texjax, "compare", lambda *_: texjax.Comparison(*[0.0] * 9))
    setting = Setting(tmp_path, texjax.examples.path("leaves"), False, deadline=0)
    outcomes = [train.train("toy", "fast", setting) for _ in range(2)]
    found = [(each.verdict, each.figures["steps done"]) for each in outcomes]
    assert found == [(UNFINISHED, 40), (PASSED, 50)]


def test_packed_weights_are_small_and_are_then_all_that_a_machine_needs(vgg, tmp_path, monkeypatch):
    assert pack(tmp_path).stat().st_size < 27e6
    monkeypatch.delenv("TEXJAX_VGG19")
    packed = Setting(tmp_path / "leaves", Path(), False, deadline=0).backbone()
    assert max(packed.params.keys() - {"input"}) == "conv5_1"
    assert 0 < check.error(packed.params, {name: vgg.params[name] for name in packed.params}) < 1e-3


@pytest.mark.parametrize(("wrong", "verdict"), [(1, PASSED), (1.001, FAILED), (jnp.nan, FAILED)])
def test_check_notices_a_kernel_that_differs_from_the_cpus(wrong, verdict, tmp_path):
    def kernel(a, b):
        return by_platform(a, cpu=jnp.sin, default=lambda a: wrong * jnp.sin(a))

    setting = Setting(tmp_path, texjax.examples.path("leaves"), True, deadline=0)
    assert check.against_the_cpu(kernel, 1e-5, setting).verdict == verdict

"""What `run.py` says where texjax can't simply be installed."""

import re
import tomllib
from importlib import metadata

import pytest
from packaging.requirements import Requirement
from packaging.utils import canonicalize_name

import run


def test_an_intel_mac_is_told_why_before_anything_is_installed(monkeypatch):
    monkeypatch.setattr(run.platform, "system", lambda: "Darwin")
    monkeypatch.setattr(run.platform, "machine", lambda: "x86_64")
    monkeypatch.setattr(run.sys, "argv", ["run.py", "demo"])
    monkeypatch.setattr(run, "Environment", None)
    with pytest.raises(SystemExit, match="no build for Intel Macs"):
        run.main()


@pytest.mark.parametrize("kind", ["Darwin arm64", "Linux x86_64", "Linux aarch64", "Windows AMD64"])
def test_the_platforms_that_jax_supports_are_let_through(kind):
    assert run.unsupported(*kind.split()) is None


@pytest.mark.parametrize("off", [False, True])
def test_a_failed_install_mentions_long_paths_if_they_are_off(off, tmp_path, monkeypatch, capsys):
    environment = run.Environment(str(tmp_path), lambda _: None)
    monkeypatch.setattr(environment, "run", lambda *_: run.sys.exit(1))
    monkeypatch.setattr(run, "long_paths_are_off", lambda: off)
    with pytest.raises(SystemExit):
        environment.install("", [])
    assert ("LongPathsEnabled" in capsys.readouterr().err) == off


COLAB = "jax=0.7.2 flax=0.11.2 optax=0.2.8 orbax-checkpoint=0.12.4 huggingface-hub=1.27.0 numpy=2.1.3 pillow=11.3.0"  # noqa: E501


def test_installing_in_colab_replaces_none_of_its_packages_and_brings_no_gpl_codec():
    """pip would take the newest of all that Colab lacks, which is what `run.py newest` has."""
    there = dict(each.split("=") for each in COLAB.split())
    project = tomllib.loads((run.ROOT / "pyproject.toml").read_text("utf-8"))["project"]
    left, seen = [("texjax", line) for line in project["dependencies"]], set()
    while left:
        owner, line = left.pop()
        wanted = Requirement(line)
        if wanted.marker and not wanted.marker.evaluate({"extra": ""}):
            continue
        if (name := canonicalize_name(wanted.name)) in there:
            assert there[name] in wanted.specifier, f"{owner} needs {wanted}"
        elif name not in seen | {"scipy", "ml-dtypes"}:  # Colab has those, for its JAX.
            seen.add(name)
            left += [(name, each) for each in metadata.requires(name) or ()]
            assert not [file for file in metadata.files(name) if re.match(r"libx26[45]", file.name)]
    assert "pi-heif" in seen

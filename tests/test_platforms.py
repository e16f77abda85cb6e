"""What `run.py` says where texjax can't simply be installed."""

import pytest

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

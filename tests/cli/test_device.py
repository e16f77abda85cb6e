"""The line that names the device, and the warning about a GPU that JAX can't see."""

from types import SimpleNamespace

import jax
import pytest

from texjax.runtime import devices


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

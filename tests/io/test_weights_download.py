import os
import shutil
import tempfile
import threading
import time
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import jax
import numpy as np
import pytest
from huggingface_hub import constants

from texjax.errors import InputError
from texjax.io.weights import fetch, list_weights, load_backbone, load_vgg19

pytestmark = pytest.mark.usefixtures("empty_cache")


class Hub(BaseHTTPRequestHandler):
    """Redirects as Hugging Face does, then serves `body`, with the next of `faults` if any."""

    def do_GET(self):
        hub = self.server
        if self.path != "/file":
            hub.requests.append(self.path)
            return self.answer(302, b"", Location="/file")
        fault = hub.faults.pop(0) if hub.faults else None
        if fault == "silence":
            return hub.closing.wait()
        if isinstance(fault, int):
            return self.answer(fault, b"")
        if hub.ranges and (wanted := self.headers["Range"]):
            return self.answer(206, hub.body[int(wanted[len("bytes=") : -1]) :], fault == "cut")
        return self.answer(200, hub.body, fault == "cut")

    def answer(self, status, body, cut=False, **headers):
        self.send_response(status)
        for name, value in (headers | {"Content-Length": len(body)}).items():
            self.send_header(name, value)
        self.end_headers()
        self.wfile.write(body[: len(body) // 2] if cut else body)

    def log_message(self, *_):
        pass


@pytest.fixture
def hub(published_file, monkeypatch):
    with ThreadingHTTPServer(("127.0.0.1", 0), Hub) as server:
        server.body = published_file("resnet18").read_bytes()
        server.requests, server.faults, server.ranges = [], [], True
        server.closing = threading.Event()
        server.handle_error = lambda *_: None
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        monkeypatch.setenv("HF_ENDPOINT", f"http://127.0.0.1:{server.server_port}")
        monkeypatch.setattr(constants, "HF_HUB_OFFLINE", False)
        yield server
        server.closing.set()
        server.shutdown()


@pytest.fixture
def files(tmp_path, monkeypatch):
    """Lists whatever is in the caches and the temporary folder."""
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    monkeypatch.setattr(constants, "HF_HUB_CACHE", str(tmp_path / "hub"))
    return lambda: [path for path in tmp_path.rglob("*") if path.is_file()]


@pytest.fixture(scope="module")
def is_resnet18(published_file):
    expected = load_backbone("resnet18", published_file("resnet18"))
    return lambda backbone: jax.tree.all(jax.tree.map(np.array_equal, backbone, expected))


@pytest.mark.parametrize("name", ["resnet18", "resnet50"])
def test_a_real_download_reports_progress_and_leaves_one_file(name, real_hub, files, capfd):
    reports = []
    with real_hub():
        path = fetch(name, lambda *report: reports.append(report))
    size = next(status.download_bytes for status in list_weights() if status.name == name)
    assert reports == sorted(reports)
    assert reports[0][0] < size
    assert reports[-1] == (size, size)
    assert files() == [path]
    assert load_backbone(name).name == name
    assert capfd.readouterr() == ("", "")


def test_vgg19_is_downloaded_once(hub, vgg19_file, vgg):
    hub.body = vgg19_file.read_bytes()
    load_vgg19()
    assert jax.tree.all(jax.tree.map(np.array_equal, load_vgg19(), vgg))
    assert hub.requests == ["/timm/vgg19.tv_in1k/resolve/main/model.safetensors"]


def test_without_a_callback_a_terminal_gets_a_bar(hub, capsys, monkeypatch):
    monkeypatch.setattr("sys.stderr.isatty", lambda: True)
    fetch("resnet18")
    assert "timm/resnet18.a1_in1k" in capsys.readouterr().err


@pytest.mark.parametrize("ranges", [True, False])
def test_a_broken_connection_is_picked_up_again(hub, is_resnet18, ranges):
    hub.faults, hub.ranges, done = ["cut", "cut"], ranges, []
    assert is_resnet18(load_backbone("resnet18", progress=lambda n, _: done.append(n)))
    assert (done == sorted(done)) == ranges


def test_a_download_that_keeps_breaking_leaves_nothing_and_the_next_works(hub, files, is_resnet18):
    hub.faults = ["cut"] * 3
    with pytest.raises(InputError, match=r"timm/resnet18\.a1_in1k.*kept breaking.*--weights"):
        load_backbone("resnet18")
    assert files() == []
    assert is_resnet18(load_backbone("resnet18"))


def test_an_interrupted_download_leaves_nothing(hub, files):
    def interrupt(*_):
        raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        fetch("resnet18", interrupt)
    assert files() == []


@pytest.mark.parametrize(
    ("faults", "reason"),
    [([404], "404 Not Found"), ([503], "503"), (["silence"], "connection"), ([], "a web page")],
)
def test_a_failing_hub_is_reported_at_once_with_both_ways_out(
    hub, files, monkeypatch, faults, reason
):
    monkeypatch.setattr(constants, "HF_HUB_DOWNLOAD_TIMEOUT", 1)
    hub.faults, hub.body = list(faults), b"<html>Sign in to the Wi-Fi</html>"
    with pytest.raises(InputError, match=f"timm/vgg19.*{reason}.*--weights.*--backbone resnet18"):
        load_vgg19()
    assert len(hub.requests) == 1
    assert files() == []


def test_with_no_network_the_failure_takes_seconds(monkeypatch):
    monkeypatch.setattr(constants, "HF_HUB_OFFLINE", False)
    assert os.environ["HF_ENDPOINT"].startswith("http://127.0.0.1:")
    start = time.monotonic()
    with pytest.raises(InputError, match="connection to Hugging Face failed"):
        load_backbone("resnet18")
    assert time.monotonic() - start < 5


def test_offline_mode_makes_no_request(hub, monkeypatch):
    monkeypatch.setattr(constants, "HF_HUB_OFFLINE", True)
    with pytest.raises(InputError, match="HF_HUB_OFFLINE is set"):
        load_vgg19()
    assert hub.requests == []


def test_a_damaged_cache_is_fetched_again(hub, is_resnet18):
    os.truncate(fetch("resnet18"), 1_000_000)
    assert is_resnet18(load_backbone("resnet18"))
    load_backbone("resnet18")
    assert len(hub.requests) == 2


@pytest.mark.parametrize("damaged", [False, True])
def test_a_copy_in_the_hubs_own_cache_is_used_if_sound_and_is_kept(
    hub, files, tmp_path, published_file, damaged
):
    repository = tmp_path / "hub" / "models--timm--resnet18.a1_in1k"
    copy = repository / "snapshots" / ("0" * 40) / "model.safetensors"
    copy.parent.mkdir(parents=True)
    shutil.copy(published_file("resnet18"), copy)
    (repository / "refs").mkdir()
    (repository / "refs" / "main").write_text("0" * 40)
    if damaged:
        os.truncate(copy, 1_000_000)
    assert {fetch("resnet18"), copy} <= set(files())
    assert len(hub.requests) == damaged

import json
import os
import re
import shutil
import subprocess
import sys
import tempfile
import threading
import time
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from types import SimpleNamespace

import jax
import numpy as np
import pytest
from huggingface_hub import constants
from huggingface_hub.utils import _http

from texjax.errors import InputError
from texjax.io.weights import fetch, list_weights, load_backbone, load_vgg19

pytestmark = pytest.mark.usefixtures("empty_cache")

COMMIT = "c0" * 20


class Hub(BaseHTTPRequestHandler):
    """Answers as Hugging Face does, and serves `body`. Each request gets the next of `faults`."""

    def do_GET(self):
        hub = self.server
        if self.path.startswith("/file"):
            return self.serve(hub.fault)
        hub.requests.append(f"{self.command} {self.path}")
        hub.fault = hub.faults.pop(0) if hub.faults else None
        if hub.fault == "silence":
            return hub.closing.wait()
        if isinstance(hub.fault, int):
            return self.answer(hub.fault, b"", **hub.advice)
        about = {"X-Repo-Commit": COMMIT, "X-Linked-Size": len(hub.body)}
        return self.answer(302, b"", Location="/file", **about)

    do_HEAD = do_GET  # noqa: N815

    def serve(self, fault):
        body = self.server.body
        wanted = re.fullmatch(r"bytes=(\d+)-(\d+)", self.headers["Range"] or "")
        if wanted and self.server.ranges:
            return self.answer(206, body[int(wanted[1]) : int(wanted[2]) + 1], fault == "cut")
        return self.answer(200, body, fault == "cut", **{"X-Repo-Commit": COMMIT})

    def answer(self, status, body, cut=False, **headers):
        self.send_response(status)
        for name, value in (headers | {"Content-Length": len(body)}).items():
            self.send_header(name, value)
        self.end_headers()
        if self.command == "GET":
            self.server.sent += len(body)
            self.wfile.write(body[: len(body) // 2] if cut else body)

    def log_message(self, *_):
        pass


@pytest.fixture
def hub(published_file, monkeypatch):
    with ThreadingHTTPServer(("127.0.0.1", 0), Hub) as server:
        server.body = published_file("resnet18").read_bytes()
        server.requests, server.faults, server.ranges = [], [], True
        server.sent, server.advice, server.pauses = 0, {}, []
        monkeypatch.setattr(_http, "time", SimpleNamespace(sleep=server.pauses.append))
        for name in "HF_HUB_DOWNLOAD_TIMEOUT", "HF_HUB_ETAG_TIMEOUT":
            monkeypatch.setattr(constants, name, 2)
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


@pytest.fixture(scope="module")
def with_classifier(vgg19_file):
    """As published: the features come after tensors that texjax has no use for."""
    stored, extra = vgg19_file.read_bytes(), 20_000_000
    data = 8 + int.from_bytes(stored[:8], "little")
    listed = json.loads(stored[8:data])
    for entry in filter(lambda entry: "dtype" in entry, listed.values()):
        entry["data_offsets"] = [offset + extra for offset in entry["data_offsets"]]
    listed["head.fc.weight"] = {"dtype": "U8", "shape": [extra], "data_offsets": [0, extra]}
    header = json.dumps(listed).encode()
    return len(header).to_bytes(8, "little") + header + bytes(extra) + stored[data:]


def test_only_vgg19s_features_are_downloaded_and_only_once(hub, with_classifier, vgg):
    hub.body, reports = with_classifier, []
    fetch("vgg19", lambda *report: reports.append(report))
    assert jax.tree.all(jax.tree.map(np.array_equal, load_vgg19(), vgg))
    first, *pieces = hub.requests
    assert first == "HEAD /timm/vgg19.tv_in1k/resolve/main/model.safetensors"
    assert set(pieces) == {f"GET /timm/vgg19.tv_in1k/resolve/{COMMIT}/model.safetensors"}
    assert hub.sent == pytest.approx(list_weights()[0].download_bytes, rel=0.06)
    assert reports[-1][0] == reports[-1][1] == pytest.approx(hub.sent, rel=0.002)


def test_vgg19_arrives_from_a_server_that_ignores_ranges(hub, with_classifier, vgg):
    hub.body, hub.ranges = with_classifier, False
    assert jax.tree.all(jax.tree.map(np.array_equal, load_vgg19(), vgg))


def test_without_a_callback_a_terminal_gets_a_bar(hub, capsys, monkeypatch):
    monkeypatch.setattr("sys.stderr.isatty", lambda: True)
    fetch("resnet18")
    assert "timm/resnet18.a1_in1k" in capsys.readouterr().err


@pytest.mark.parametrize(
    "faults",
    [
        ["silence"],
        [None, "silence"],
        [None, None, None, "silence"],
        [503, 503, None, None, "cut", "cut", None, 502, "cut"],
    ],
)
def test_a_timeout_or_a_broken_connection_at_any_point_is_tried_again(hub, is_resnet18, faults):
    hub.faults, done = list(faults), []
    assert is_resnet18(load_backbone("resnet18", progress=lambda n, _: done.append(n)))
    assert (done, hub.faults) == (sorted(done), [])


def test_a_429_is_waited_out(hub):
    hub.faults, hub.advice = [None, 429], {"RateLimit": '"resolvers";r=0;t=42'}
    assert fetch("resnet18").exists()
    assert hub.pauses == [pytest.approx(42, rel=0.1)]


def test_a_missing_socks_library_is_named(hub):
    code = "import sys; sys.modules['socksio'] = None; from texjax.cli import main; main()"
    others = {name: value for name, value in os.environ.items() if "proxy" not in name.lower()}
    variables = {"ALL_PROXY": f"socks5://127.0.0.1:{hub.server_port}", "HF_HUB_OFFLINE": "0"}
    line = [sys.executable, "-c", code, "weights", "fetch", "resnet18"]
    done = subprocess.run(line, env=others | variables, capture_output=True, text=True)
    assert (done.returncode, "pip install socksio" in done.stderr) == (2, True)


def test_a_download_that_keeps_breaking_leaves_nothing_and_the_next_works(hub, files, is_resnet18):
    hub.faults = ["cut"] * 8
    with pytest.raises(InputError, match=r"timm/resnet18\.a1_in1k.*connection.*--weights"):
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
    [([404] * 3, "404 Not Found"), ([503] * 9, "503"), ([], "a web page")],
)
def test_a_failing_hub_is_reported_with_both_ways_out(hub, files, faults, reason):
    hub.faults, hub.body = list(faults), b"<html>Sign in to the Wi-Fi</html>"
    with pytest.raises(InputError, match=f"timm/vgg19.*{reason}.*--weights.*--backbone resnet18"):
        load_vgg19()
    assert files() == []


def test_with_no_network_the_failure_takes_seconds(monkeypatch):
    monkeypatch.setattr(constants, "HF_HUB_OFFLINE", False)
    assert os.environ["HF_ENDPOINT"].startswith("http://127.0.0.1:")
    start = time.monotonic()
    with pytest.raises(InputError, match=r"connection to Hugging Face failed: .*refused"):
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
    hub.requests.clear()
    load_backbone("resnet18")
    assert hub.requests == []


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
    assert bool(hub.requests) == damaged

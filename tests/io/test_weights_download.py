import json
import os
import re
import shutil
import subprocess
import sys
import tempfile
import threading
import time
from email.utils import formatdate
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
            return self.answer(fault, b"", **hub.advice)
        wanted = re.fullmatch(r"bytes=(\d+)-(\d*)", self.headers["Range"] or "")
        if wanted and hub.ranges == "refused":
            return self.answer(501, b"")
        if wanted and hub.ranges:
            start, last = int(wanted[1]), min(int(wanted[2] or 2**40), len(hub.body) - 1)
            sent = {"Content-Range": f"bytes {start}-{last}/{len(hub.body)}"}
            return self.answer(206, hub.body[start : last + 1], fault == "cut", **sent)
        return self.answer(200, hub.body, fault == "cut")

    def answer(self, status, body, cut=False, **headers):
        self.send_response(status)
        for name, value in (headers | {"Content-Length": len(body)}).items():
            self.send_header(name, value)
        self.end_headers()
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
        monkeypatch.setattr("texjax.io.download.sleep", server.pauses.append)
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
    assert hub.requests == ["/timm/vgg19.tv_in1k/resolve/main/model.safetensors"] * 2
    assert hub.sent == pytest.approx(list_weights()[0].download_bytes, rel=0.002)
    assert reports[-1][0] == reports[-1][1] == pytest.approx(hub.sent, rel=0.002)


@pytest.mark.parametrize(
    ("ranges", "faults"), [(False, []), ("refused", []), (True, ["cut", None, "cut", 500])]
)
def test_vgg19_arrives_without_ranges_or_with_broken_ones(
    hub, with_classifier, vgg, ranges, faults
):
    hub.body, hub.ranges, hub.faults = with_classifier, ranges, list(faults)
    assert jax.tree.all(jax.tree.map(np.array_equal, load_vgg19(), vgg))


def test_without_a_callback_a_terminal_gets_a_bar(hub, capsys, monkeypatch):
    monkeypatch.setattr("sys.stderr.isatty", lambda: True)
    fetch("resnet18")
    assert "timm/resnet18.a1_in1k" in capsys.readouterr().err


@pytest.mark.parametrize("ranges", [True, False])
def test_a_broken_connection_is_picked_up_again(hub, is_resnet18, ranges):
    hub.faults, hub.ranges, done = ["cut", "cut"], ranges, []
    assert is_resnet18(load_backbone("resnet18", progress=lambda n, _: done.append(n)))
    assert (done == sorted(done)) == ranges


def test_retries_go_on_with_pauses_for_as_long_as_they_get_further(hub, is_resnet18):
    hub.faults = ["cut"] * 12 + [502, 502]
    assert is_resnet18(load_backbone("resnet18"))
    assert hub.pauses == [0.5] * 12 + [1, 2]


@pytest.mark.parametrize(
    ("advice", "pause"),
    [
        (lambda: {"Retry-After": "7"}, 7),
        (lambda: {"Retry-After": formatdate(time.time() + 60, usegmt=True)}, 60),
        (lambda: {"RateLimit": '"resolvers";r=0;t=42'}, 42),
        (dict, 1),
    ],
)
def test_a_429_is_waited_out(hub, advice, pause):
    hub.faults, hub.advice = [429], advice()
    assert fetch("resnet18").exists()
    assert hub.pauses == [pytest.approx(pause, rel=0.1)]


@pytest.mark.parametrize(("wait", "requests"), [(3600, 1), (1, 4)])
def test_a_429_that_will_not_end_soon_is_reported(hub, wait, requests):
    hub.faults, hub.advice = [429] * 9, {"Retry-After": wait}
    with pytest.raises(InputError, match=f"429 Too Many Requests, and asks for a wait of {wait} s"):
        fetch("resnet18")
    assert len(hub.requests) == requests


def test_a_missing_socks_library_is_named(hub):
    code = "import sys; sys.modules['socksio'] = None; from texjax.cli import main; main()"
    others = {name: value for name, value in os.environ.items() if "proxy" not in name.lower()}
    variables = {"ALL_PROXY": f"socks5://127.0.0.1:{hub.server_port}", "HF_HUB_OFFLINE": "0"}
    line = [sys.executable, "-c", code, "weights", "fetch", "resnet18"]
    done = subprocess.run(line, env=others | variables, capture_output=True, text=True)
    assert (done.returncode, "pip install socksio" in done.stderr) == (2, True)


def test_a_download_that_keeps_breaking_leaves_nothing_and_the_next_works(hub, files, is_resnet18):
    hub.faults, hub.ranges = ["cut"] * 5, False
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
    assert len(hub.requests) == (1 if faults else 2)  # a page has no tensors to choose from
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

"""One `texjax ui` for all of these tests, and a fresh page in headless Chromium for each."""

import os
import re
import signal
import subprocess
import sys
from contextlib import contextmanager
from typing import NamedTuple

import pytest
from playwright.sync_api import expect, sync_playwright

from run import find_chromium

PATIENCE = 300_000  # milliseconds, as the first of anything compiles
COMPLAINTS = "Content Security Policy|Error executing js_on_load"


class Server(NamedTuple):
    address: str  # as it is printed, with the token
    process: subprocess.Popen
    scratch: os.PathLike  # its folder for temporary files

    @property
    def origin(self):
        return self.address.partition("/?")[0]


@contextmanager
def serving(scratch, port=0):
    """It is started with settings that would make another Gradio app public."""
    settings = {"GRADIO_SHARE": "True", "GRADIO_ALLOWED_PATHS": str(scratch), "TMPDIR": scratch}
    line = [sys.executable, "-m", "texjax", "ui", "--port", str(port)]
    with subprocess.Popen(line, stdout=subprocess.PIPE, env=os.environ | settings) as process:
        try:
            yield Server(process.stdout.readline().decode().strip(), process, scratch)
            process.send_signal(signal.SIGINT)
            process.wait(60)
        finally:
            process.kill()


@pytest.fixture(scope="module")
def server(tmp_path_factory, quick_compiling):
    with serving(tmp_path_factory.mktemp("server")) as started:
        yield started


@pytest.fixture(scope="module")
def browser():
    expect.set_options(timeout=PATIENCE)
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=find_chromium())


@pytest.fixture
def page(browser, server):
    """Whatever a test does on it, it must raise nothing, and ask nothing of another address."""
    with browser.new_context(viewport={"width": 1400, "height": 1100}, has_touch=True) as context:
        page, faults = context.new_page(), []

        def refuse(route):
            faults.append(route.request.url)
            route.abort()

        context.set_default_timeout(PATIENCE)
        context.route(lambda url: not url.startswith(server.origin + "/"), refuse)
        page.on("pageerror", faults.append)
        page.on("console", lambda m: re.search(COMPLAINTS, m.text) and faults.append(m.text))
        page.goto(server.address)
        expect(page.locator("#make-caption")).to_contain_text("leaves")
        yield page
    assert faults == []

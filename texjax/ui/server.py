"""Serving the page, and nothing else."""

import contextvars
import os
import secrets
import socket
import sys
import tempfile
import threading
from pathlib import Path

import gradio as gr
import uvicorn
from fastapi import FastAPI
from starlette.middleware.trustedhost import TrustedHostMiddleware
from starlette.requests import HTTPConnection
from starlette.responses import PlainTextResponse
from starlette.staticfiles import StaticFiles
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from texjax.io.programs import cached_programs
from texjax.io.weights import load_backbone
from texjax.runtime import devices
from texjax.ui import choices, components, explore, make, paint
from texjax.ui.results import LARGEST_UPLOAD, ROUTE, ServedFiles
from texjax.ui.tasks import TaskQueue

_GREETING = "Open that in a browser. Ctrl-C stops it, and deletes what you haven't saved."
_NO_TOKEN = "Open the whole address that texjax ui printed, with its token."
_FONT = "system-ui", "sans-serif"
_LEGIBLE = {  # The theme's own are under WCAG's contrast of 4.5.
    "button_primary_background_fill": "*primary_700",
    "button_primary_background_fill_dark": "*primary_700",
    "button_primary_background_fill_hover": "*primary_800",
    "button_primary_background_fill_hover_dark": "*primary_800",
    "block_info_text_color": "*neutral_600",
    "block_info_text_color_dark": "*neutral_300",
    "input_placeholder_color": "*neutral_600",
    "input_placeholder_color_dark": "*neutral_300",
}
_POLICY = b"default-src 'self' 'unsafe-inline' 'unsafe-eval' blob: data:; frame-ancestors 'none'"
# What the page uses of Gradio. Its other routes read files, fetch addresses and keep history.
_PAGES = "/", "/config", "/theme.css", "/favicon.ico", "/manifest.json"
_CALLS = "queue/", "run/", "heartbeat/", "upload", "app_id", "info"
_FOLDERS = "/assets/", "/static/", "/svelte/", f"{ROUTE}/", *(f"/gradio_api/{c}" for c in _CALLS)


def serve(listener: socket.socket, run: str, backbone: str, weights: str | None) -> None:
    """Serve until the process is stopped. `backbone` and `weights` are for the neural methods."""
    choices.load(run)
    devices.announce_device()
    with (
        tempfile.TemporaryDirectory(prefix="texjax-", ignore_cleanup_errors=True) as folder,
        cached_programs(),
    ):
        os.environ["GRADIO_TEMP_DIR"] = str(Path(folder, "uploads"))
        tasks = TaskQueue(
            ServedFiles(Path(folder)),
            lambda report: load_backbone(backbone, weights, progress=report),
            contextvars.copy_context(),
        )
        (host, port), token = listener.getsockname(), secrets.token_hex(24)
        application = _guarded(_application(tasks, run), f"texjax-{port}", token)
        # Another site can give its own name to this address. Its requests then carry that name.
        application = TrustedHostMiddleware(application, ["127.0.0.1", "localhost"])
        server = uvicorn.Server(uvicorn.Config(application, log_level="warning"))
        # In this thread uvicorn would take Ctrl-C, and then wait for every browser to leave.
        thread = threading.Thread(target=server.run, args=([listener],), daemon=True)
        thread.start()
        print(f"http://{host}:{port}/?token={token}", flush=True)
        print(_GREETING, file=sys.stderr)
        while thread.is_alive():
            thread.join(0.5)


def _application(tasks: TaskQueue, run: str) -> ASGIApp:
    with gr.Blocks(title="texjax", analytics_enabled=False) as page:
        gr.HTML("<h1>texjax</h1><p>As much more of a texture as you want.</p>", elem_id="title")
        components.scripted("restarts.js", "restarted", "", '<div role="alert">${value}</div>')
        tasks.loaded = gr.State(False)
        components.on_each(page.load, lambda: True, None, tasks.loaded)
        with gr.Tab("Make"):
            make.build(tasks)
        with gr.Tab("Paint"):
            with gr.Tab("Remove something"):
                paint.build_remove(tasks)
            with gr.Tab("Lay out a texture"):
                paint.build_layout(tasks)
        with gr.Tab("Explore") as tab:
            explore.build(tasks, run, tab)
        page.unload(tasks.abandon)

    application = FastAPI(openapi_url=None)
    application.mount(ROUTE, StaticFiles(directory=tasks.files.served))
    gr.mount_gradio_app(
        application,
        page,
        "/",
        theme=gr.themes.Base(primary_hue="orange", font=_FONT, font_mono=("monospace",)).set(
            **_LEGIBLE
        ),
        css_paths=Path(__file__).with_name("page.css"),
        max_file_size=LARGEST_UPLOAD,
        footer_links=[],
        run_history=False,
        enable_monitoring=False,
        ssr_mode=False,
        mcp_server=False,
    )
    return application


def _guarded(application: ASGIApp, cookie: str, token: str) -> ASGIApp:
    """Refuse other users, other sites and other routes, and forbid the page to load from elsewhere.

    As in Jupyter, the token comes first in the address, and from then on in a cookie.
    """
    remembered = f"{cookie}={token}; Path=/; HttpOnly; SameSite=Lax".encode()

    async def guard(scope: Scope, receive: Receive, send: Send) -> None:
        answer, added = application, [(b"content-security-policy", _POLICY)]

        async def with_headers(message: Message) -> None:
            if message["type"] == "http.response.start":
                message["headers"] = [*message["headers"], *added]
            await send(message)

        if scope["type"] != "lifespan":
            path, request = scope["path"], HTTPConnection(scope)
            given = request.query_params.get("token", ""), request.cookies.get(cookie, "")
            in_address, in_cookie = (
                secrets.compare_digest(x.encode(), token.encode()) for x in given
            )
            added += [(b"set-cookie", remembered)] * in_address
            own = f"http://{request.headers['host']}"
            if not (in_address or in_cookie):
                answer = PlainTextResponse(_NO_TOKEN, 403)
            elif request.headers.get("origin", own) != own:
                answer = PlainTextResponse("Only the page itself may ask.", 403)
            elif path not in _PAGES and not path.startswith(_FOLDERS):
                answer = PlainTextResponse("Not Found", 404)
        await answer(scope, receive, with_headers)

    return guard

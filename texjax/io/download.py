"""Getting a repository's weights from Hugging Face.

The address, token, proxy, timeout and offline switch are huggingface_hub's. Its `hf_hub_download`
is not used: that can't fetch part of a file, and keeps retrying where a person wants to be told.
"""

import json
import logging
import os
import re
import socket
import ssl
from collections.abc import Callable, Iterator
from contextlib import suppress
from email.utils import parsedate_to_datetime
from pathlib import Path
from time import sleep, time
from typing import NamedTuple

from texjax.errors import InputError

ByteProgress = Callable[[int, int], object]
# The first byte, and the one after the last, or None for all the rest.
Span = tuple[int, int | None]

FILENAME = "model.safetensors"
ATTEMPTS = 4  # in a row that bring nothing new

_FIRST_PAUSE = 0.5  # seconds. It doubles while attempts bring nothing.
_LONGEST_PAUSE = 330  # Hugging Face counts requests over five minutes.
_HEADER_BYTES = 2**16  # a safetensors file's list of tensors is sought in so many
_RANGE_REFUSALS = 400, 405, 416, 501


class Piece(NamedTuple):
    """Part of a file: where it starts, its bytes, and the size of the whole, or 0 if unknown."""

    start: int
    content: bytes
    total: int


class _NoRangesError(Exception):
    """Part of the file can't be had, though all of it may."""


def find_in_hub_cache(repository: str) -> Path | None:
    """The copy that another program has already downloaded, if there is one."""
    from huggingface_hub import try_to_load_from_cache

    try:
        found = try_to_load_from_cache(repository, FILENAME)
    except OSError:
        return None
    return Path(found) if isinstance(found, str) else None


def download(
    repository: str, path: Path, progress: ByteProgress | None = None, prefix: str | None = None
) -> None:
    """Write the repository's weights to `path`, telling `progress` or else showing a bar.

    With a `prefix`, only the tensors whose names have it are fetched, if the server allows.
    """
    from huggingface_hub.utils.tqdm import tqdm

    quiet = True if progress else None  # None: shown on a terminal only
    bar = tqdm(desc=repository, unit="B", unit_scale=True, leave=False, disable=quiet)

    def write(pieces: Iterator[Piece]) -> None:
        with path.open("wb") as file:
            for start, content, total in pieces:
                file.seek(start)
                file.write(content)
                done = file.tell()
                bar.total = total
                bar.update(done - bar.n)
                if progress:
                    progress(done, max(done, total))

    with bar:
        if prefix is not None:
            with suppress(_NoRangesError):
                return write(_tensors(repository, prefix))
        write(_resuming(repository, (0, None)))


def _tensors(repository: str, prefix: str) -> Iterator[Piece]:
    """A safetensors file of only those tensors."""
    head = b"".join(piece.content for piece in _resuming(repository, (0, _HEADER_BYTES)))
    header, spans = _select(head, prefix)
    done, total = len(header), len(header) + sum(stop - start for start, stop in spans)
    yield Piece(0, header, total)
    for span in spans:
        for piece in _resuming(repository, span, answered=True):
            yield Piece(done, piece.content, total)
            done += len(piece.content)


def _select(head: bytes, prefix: str) -> tuple[bytes, list[tuple[int, int]]]:
    """The smaller file's header, and the spans of the whole one that are to follow it."""
    data = 8 + int.from_bytes(head[:8], "little")
    entries, size = {}, 0
    spans: list[tuple[int, int]] = []
    try:
        listed = [item for item in json.loads(head[8:data]).items() if item[0].startswith(prefix)]
        for name, entry in sorted(listed, key=lambda item: item[1]["data_offsets"]):
            start, stop = (data + int(offset) for offset in entry["data_offsets"])
            entries[name] = entry | {"data_offsets": [size, size := size + stop - start]}
            spans.append((spans.pop()[0] if spans and spans[-1][1] == start else start, stop))
    except (ValueError, LookupError, TypeError, AttributeError) as error:
        raise _NoRangesError from error
    if not entries:
        raise _NoRangesError
    text = json.dumps(entries).encode()
    text += b" " * (-len(text) % 8)
    return len(text).to_bytes(8, "little") + text, spans


def _resuming(repository: str, span: Span, *, answered: bool = False) -> Iterator[Piece]:
    """Pick up where a connection broke, for as long as that gets further.

    Until the server has `answered`, a failure is final, unless it asks for patience.
    """
    (done, stop), furthest, fruitless = span, span[0], 0
    while True:
        try:
            for piece in _request(repository, done, stop):
                done, answered = piece.start + len(piece.content), True
                if done > furthest:
                    furthest, fruitless = done, -1
                yield piece
            return
        except _NoRangesError:
            raise
        # The HTTP library under huggingface_hub, and so its errors, differ between versions.
        except Exception as error:
            fruitless += 1
            status, asked = _status(error), _pause_asked(error)
            passing = status == 429 or asked is not None or (answered and not 400 <= status < 500)
            pause = max(asked or 0, _FIRST_PAUSE * 2**fruitless)
            if not passing or fruitless == ATTEMPTS or pause > _LONGEST_PAUSE:
                broke = "the connection kept breaking" if answered and not status else None
                wait = f", and asks for a wait of {asked:.0f} s" if asked else ""
                raise InputError(
                    f"can't download {repository}: {broke or _explain(error)}{wait}."
                ) from error
            if asked:
                logging.getLogger("texjax").warning(
                    "Hugging Face asks for a wait of %.0f s.", pause
                )
            sleep(pause)


def _request(repository: str, start: int, stop: int | None) -> Iterator[Piece]:
    from huggingface_hub import constants, get_session, hf_hub_url
    from huggingface_hub.utils import build_hf_headers

    endpoint = os.environ.get("HF_ENDPOINT", "").rstrip("/") or None
    url = hf_hub_url(repository, FILENAME, endpoint=endpoint)
    headers = build_hf_headers(library_name="texjax") | {"Accept-Encoding": "identity"}
    if start or stop:
        headers["Range"] = f"bytes={start}-{stop - 1 if stop else ''}"
    timeout = constants.HF_HUB_DOWNLOAD_TIMEOUT
    with get_session().stream("GET", url, headers=headers, timeout=timeout) as response:
        if stop and response.status_code in (200, *_RANGE_REFUSALS):
            raise _NoRangesError
        response.raise_for_status()
        sent = response.headers.get("Content-Range", "")
        if stop and not sent.startswith(f"bytes {start}-{stop - 1}/"):
            raise _NoRangesError
        if response.status_code != 206:  # The server ignored the range, and starts over.
            start = 0
        total = start + int(response.headers.get("Content-Length", 0))
        for content in response.iter_bytes():
            yield Piece(start, content, total)
            start += len(content)
        if stop and start < stop:
            raise EOFError("the answer was cut short")


def _status(error: Exception) -> int:
    """0 if no answer came."""
    return getattr(getattr(error, "response", None), "status_code", 0)


def _pause_asked(error: Exception) -> float | None:
    """In seconds, from Retry-After as a number or a date, or from Hugging Face's RateLimit."""
    if (response := getattr(error, "response", None)) is None or _status(error) not in (429, 503):
        return None
    after = response.headers.get("Retry-After", "").strip()
    if re.fullmatch(r"[0-9]+(\.[0-9]*)?", after):
        return float(after)
    with suppress(ValueError):
        return max(parsedate_to_datetime(after).timestamp() - time(), 0)
    reset = re.search(r"\br=0;\s*t=([0-9]+)", response.headers.get("RateLimit", ""))
    return float(reset[1]) if reset else None


def _explain(error: Exception) -> str:
    from huggingface_hub.errors import OfflineModeIsEnabled

    if isinstance(error, OfflineModeIsEnabled):
        return "HF_HUB_OFFLINE is set"
    if (response := getattr(error, "response", None)) is not None:
        return f"Hugging Face answered {response.status_code} {response.reason_phrase}"
    if isinstance(error, ImportError) and "socks" in str(error).lower():
        return "your proxy is a SOCKS one, which needs a library: pip install socksio"
    cause: BaseException = error
    while not isinstance(cause, OSError) and (earlier := cause.__cause__ or cause.__context__):
        cause = earlier
    detail = str(getattr(cause, "strerror", None) or cause).rstrip(".") or type(cause).__name__
    if isinstance(cause, ssl.SSLCertVerificationError):
        detail = "its certificate is not trusted. Behind a proxy, set SSL_CERT_FILE to the proxy's"
    elif isinstance(cause, socket.gaierror):
        detail = "the host's name was not found. Check that you are online"
    proxies = [n for n, v in os.environ.items() if v and re.fullmatch("(?i)(https?|all)_proxy", n)]
    return f"the connection to Hugging Face failed: {detail}" + "".join(
        f" ({name} is set)" for name in proxies[:1]
    )

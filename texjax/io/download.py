"""Getting a repository's weights from Hugging Face.

The address, token, proxy, timeouts, retries and offline switch are huggingface_hub's. Its
`hf_hub_download` can't fetch part of a file, and `HfFileSystem` first lists the repository with no
timeout, so this makes the requests that they would.
"""

import json
import os
import re
import ssl
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import partial
from pathlib import Path
from typing import BinaryIO

from texjax.errors import InputError
from texjax.runtime.progress import Progress

FILENAME = "model.safetensors"

_PIECE = 2**22  # bytes in one request, which a broken connection makes again


def find_in_hub_cache(repository: str) -> Path | None:
    """Return the copy that another program has already downloaded, if there is one."""
    from huggingface_hub import try_to_load_from_cache

    with suppress(OSError):
        if isinstance(found := try_to_load_from_cache(repository, FILENAME), str):
            return Path(found)
    return None


def download(repository: str, path: Path, progress: Progress, prefix: str = "") -> None:
    """Write the repository's weights to `path`, all from one revision.

    Only the tensors whose names have the `prefix` are fetched. The others are left as zeros.
    """
    from huggingface_hub import constants, get_hf_file_metadata, hf_hub_url
    from huggingface_hub.utils import build_hf_headers, hf_raise_for_status, http_backoff

    endpoint = os.environ.get("HF_ENDPOINT", "").rstrip("/") or None
    url = partial(hf_hub_url, repository, FILENAME, endpoint=endpoint)

    def read(start: int, stop: int) -> bytes:
        headers = build_hf_headers() | {"Range": f"bytes={start}-{stop - 1}"}
        pinned, seconds = url(revision=found.commit_hash), constants.HF_HUB_DOWNLOAD_TIMEOUT
        hf_raise_for_status(answer := http_backoff("GET", pinned, headers=headers, timeout=seconds))
        return answer.content

    look_up = partial(get_hf_file_metadata, url(), timeout=constants.HF_HUB_ETAG_TIMEOUT)
    with path.open("wb") as file, _explaining(repository):
        try:
            found = look_up()
        except Exception as error:
            if type(error).__name__ == "ConnectError":  # With no network, say so at once.
                raise
            found = look_up(retry_on_errors=True)
        _copy(read, file, found.size or 0, prefix, progress)


def _copy(
    read: Callable[[int, int], bytes], file: BinaryIO, size: int, prefix: str, progress: Progress
) -> None:
    file.write(first := read(0, _PIECE))  # A server that ignores ranges sends all of it.
    data = 8 + int.from_bytes(first[:8], "little")
    try:
        listed = json.loads(first[8:data]) if prefix else {}
        ends = [
            data + at for n in listed if n.startswith(prefix) for at in listed[n]["data_offsets"]
        ]
    except (ValueError, LookupError, TypeError):
        return  # Reading the file will say what it is.
    start, stop = max(min(ends, default=0), len(first)), max(ends, default=size)
    total = len(first) + max(stop - start, 0)
    progress(len(first), total)
    for at in range(start, stop, _PIECE):
        file.seek(at)
        if file.write(read(at, end := min(at + _PIECE, stop))) != end - at:
            raise InputError("the download was cut short. Try it again.")
        progress(total - (stop - end), total)
    file.truncate(size)


@contextmanager
def _explaining(repository: str) -> Iterator[None]:
    try:
        yield
    except Exception as error:  # The HTTP library, and so its errors, differ between versions.
        if (reason := _reason(error)) is None:
            raise
        raise InputError(f"can't download {repository}: {reason}.") from error


def _reason(error: Exception) -> str | None:
    """Say why a request failed, or return None if the error is not a request's."""
    from huggingface_hub.errors import OfflineModeIsEnabled

    cause: BaseException = error
    while not hasattr(cause, "response") and (earlier := cause.__cause__ or cause.__context__):
        cause = earlier
    if isinstance(error, OfflineModeIsEnabled):
        return "HF_HUB_OFFLINE is set"
    if (response := getattr(cause, "response", None)) is not None:
        return f"Hugging Face answered {response.status_code} {response.reason_phrase}"
    if isinstance(error, ImportError) and "socks" in str(error).lower():
        return "your proxy is a SOCKS one, which needs a library: pip install socksio"
    if not type(error).__module__.startswith(("http", "huggingface_hub")):
        return None
    detail = str(error).rstrip(".") or type(error).__name__
    if isinstance(cause, ssl.SSLCertVerificationError):
        detail = "its certificate is not trusted. Behind a proxy, set SSL_CERT_FILE to the proxy's"
    proxies = [n for n, v in os.environ.items() if v and re.fullmatch("(?i)(https?|all)_proxy", n)]
    return f"the connection to Hugging Face failed: {detail}" + "".join(
        f" ({name} is set)" for name in proxies[:1]
    )

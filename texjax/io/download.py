"""Getting a repository's weights from Hugging Face.

The address, token, proxy, timeouts, retries and offline switch are huggingface_hub's. Its
`hf_hub_download` is not used, since that can't fetch part of a file.
"""

import json
import os
import re
import ssl
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING, BinaryIO

from texjax.errors import InputError
from texjax.runtime.progress import Progress

if TYPE_CHECKING:
    from huggingface_hub import HfFileSystemFile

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
    with path.open("wb") as file:
        try:
            with _open(repository) as remote:
                _copy(remote, file, prefix, progress)
        except Exception as error:
            # The HTTP library under huggingface_hub, and so its errors, differ between versions.
            if (reason := _explain(error)) is None:
                raise
            raise InputError(f"can't download {repository}: {reason}.") from error


def _open(repository: str, attempt: int = 0) -> "HfFileSystemFile":
    """Open the file at its present revision. The library retries reads, and not all of this."""
    from huggingface_hub import HfFileSystem, constants, get_hf_file_metadata, hf_hub_url

    endpoint = os.environ.get("HF_ENDPOINT", "").rstrip("/") or None
    hub = HfFileSystem(endpoint=endpoint, skip_instance_cache=True)
    url, seconds = (
        hf_hub_url(repository, FILENAME, endpoint=endpoint),
        constants.HF_HUB_ETAG_TIMEOUT,
    )
    try:
        found = get_hf_file_metadata(url, timeout=seconds, retry_on_errors=attempt == 1)
        name = f"{repository}@{found.commit_hash}/{FILENAME}"
        return hub.open(name, size=found.size, cache_type="none")
    except Exception as error:
        if attempt == 2 or type(error).__name__ == "ConnectError":  # With no network, say so now.
            raise
        return _open(repository, attempt + 1)


def _copy(remote: "HfFileSystemFile", file: BinaryIO, prefix: str, progress: Progress) -> None:
    file.write(first := remote.read(_PIECE))  # A server that ignores ranges sends all of it.
    data = 8 + int.from_bytes(first[:8], "little")
    try:
        listed = json.loads(first[8:data]) if prefix else {}
        ends = [
            data + at for n in listed if n.startswith(prefix) for at in listed[n]["data_offsets"]
        ]
    except (ValueError, LookupError, TypeError):
        return  # Reading the file will say what it is.
    start, stop = max(min(ends, default=0), len(first)), max(ends, default=remote.size)
    total = len(first) + max(stop - start, 0)
    progress(len(first), total)
    for at in range(start, stop, _PIECE):
        remote.seek(file.seek(at))
        if file.write(remote.read(wanted := min(_PIECE, stop - at))) != wanted:
            raise InputError("the download was cut short. Try it again.")
        progress(total - (stop - at - wanted), total)
    file.truncate(remote.size)


def _explain(error: Exception) -> str | None:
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

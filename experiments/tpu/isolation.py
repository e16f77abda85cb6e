"""Running libtpu where it can't look for a cloud's metadata server, as it otherwise would.

It is kept out of the project's environment, where every JAX program would load it. A process that
does load it is told to skip the look-up, and has a network namespace of its own, with no way out.
"""

import os
import subprocess
import sys
import tempfile
from importlib import metadata
from pathlib import Path

SETTINGS = {
    "JAX_PLATFORMS": "cpu",  # the TPU is only compiled for
    "TPU_SKIP_MDS_QUERY": "1",
    # What the metadata server would have answered.
    "TPU_ACCELERATOR_TYPE": "v5litepod-4",
    "TPU_WORKER_HOSTNAMES": "localhost",
    "TPU_WORKER_ID": "0",
    "TPU_LOG_DIR": "disabled",
}
_OUTER = "TEXJAX_TPU_OUTER_NAMESPACE"


class IsolationError(Exception):
    """libtpu can't be run safely here."""


class NotInstalledError(Exception):
    """libtpu can't be installed here."""


def is_isolated() -> bool:
    """Whether `run_isolated` started this process."""
    if _OUTER not in os.environ:
        return False
    if os.environ[_OUTER] == _namespace() or not SETTINGS.items() <= os.environ.items():
        raise IsolationError(f"{_OUTER} is set, but this process isn't isolated. Unset it.")
    return True


def run_isolated(arguments: list[str]) -> int:
    """Run Python with these arguments, with libtpu and without a network, and give its status."""
    path = os.pathsep.join(filter(None, [str(_libtpu()), os.environ.get("PYTHONPATH")]))
    unshare = _unshare()
    variables = os.environ | SETTINGS | {"PYTHONPATH": path, _OUTER: _namespace()}
    variables["JAX_ENABLE_COMPILATION_CACHE"] = "false"  # only a TPU could load what it stored
    return subprocess.run([*unshare, sys.executable, *arguments], env=variables).returncode


def _namespace() -> str:
    return str(Path("/proc/self/ns/net").readlink())


def _unshare() -> list[str]:
    """The start of a command line that has no network, once it is seen to work."""
    reason = "this isn't Linux"
    if sys.platform == "linux":
        line = ["unshare", "--net", *(["--map-root-user"] if os.geteuid() else [])]
        try:
            tried = subprocess.run([*line, "true"], capture_output=True, text=True)
        except OSError:
            reason = "util-linux's unshare isn't installed"
        else:
            if not tried.returncode:
                return line
            reason = tried.stderr.strip() or "it failed"
    raise IsolationError(
        f"libtpu is only run with no network, and `unshare --net` can't be had: {reason}. "
        "Run this on Linux, as root or where user namespaces are allowed."
    )


def _libtpu() -> Path:
    """A folder with the libtpu that this JAX asks for, which is installed on first use."""
    cache = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache", "texjax")
    python = sys.implementation.cache_tag
    folder = cache / f"libtpu-for-jax-{metadata.version('jax')}-{python}"
    if folder.exists():
        return folder
    requirements = (line.partition(";")[0] for line in metadata.requires("jax") or [])
    libtpu = next(name for name in requirements if name.startswith("libtpu"))
    cache.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(dir=cache) as scratch:
        partial = Path(scratch, "libtpu")
        pip = [sys.executable, "-m", "pip", "install", "--quiet", "--no-deps"]
        if subprocess.run([*pip, "--target", partial, libtpu], stdout=sys.stderr).returncode:
            raise NotInstalledError(f"pip couldn't install {libtpu}")
        partial.rename(folder)
    return folder

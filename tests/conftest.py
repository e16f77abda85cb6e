"""Real weights for the tests, and a session that can't reach Hugging Face or the user's caches.

Every test and subprocess finds VGG-19 through TEXJAX_VGG19. If that is already set, it should
name a safetensors file in torchvision's layout. Asking for `resnet18` puts it in the cache.
"""

import gc
import os
import shutil
import socket
import subprocess
import sys
import tempfile
from contextlib import contextmanager
from pathlib import Path

import jax
import jaxtyping
import pytest
from huggingface_hub import constants

from tests.accelerator import accelerator_paths
from tests.vgg19_copy import write_copy
from texjax.io.download import download
from texjax.io.files import whole_file
from texjax.io.weights import SOURCES, convert, load_backbone, load_vgg19

jax.config.update("jax_numpy_rank_promotion", "raise")
gc.set_threshold(200_000)  # tracing makes many objects, and little garbage

REAL_ENDPOINT = constants.ENDPOINT
REALLY_OFFLINE = constants.HF_HUB_OFFLINE

QUICK_COMPILE = (
    "--xla_cpu_use_fusion_emitters=false --xla_cpu_parallel_codegen_split_count=1 "
    "--xla_backend_extra_options=xla_cpu_disable_loop_unrolling,xla_cpu_disable_slp_vectorizer"
)


def pytest_configure(config):
    """Most of the tests' time is compiling. XLA aborts on a flag that it has dropped, so ask it."""
    if hasattr(config, "workerinput"):
        keep_to_own_cores(config.workerinput)
    else:
        shared = tempfile.TemporaryDirectory(ignore_cleanup_errors=True)
        config.add_cleanup(shared.cleanup)
        # The workers, and the commands that tests start, then share what they compile.
        os.environ.setdefault("JAX_COMPILATION_CACHE_DIR", shared.name)
        os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0.1")
    if "XLA_FLAGS" not in os.environ:
        flags, probe = {"XLA_FLAGS": QUICK_COMPILE}, "import jax; jax.devices()"
        line = [sys.executable, "-c", probe]
        if not subprocess.run(line, env=os.environ | flags, capture_output=True).returncode:
            os.environ.update(flags)


def keep_to_own_cores(worker):
    """Otherwise each worker's XLA has a thread for every core, and they wait on one another."""
    if hasattr(os, "sched_setaffinity"):
        cores, number = sorted(os.sched_getaffinity(0)), int(worker["workerid"][2:])
        os.sched_setaffinity(0, cores[number :: worker["workercount"]] or cores)


@pytest.fixture(scope="session", autouse=True)
def _sandbox(tmp_path_factory, vgg19_file):
    """Switch the hub off, and aim it at a port that refuses, in case a test switches it on."""
    cache = tmp_path_factory.mktemp("cache")
    with socket.socket() as refusing, pytest.MonkeyPatch.context() as patch:
        refusing.bind(("127.0.0.1", 0))
        patch.setenv("HF_ENDPOINT", f"http://127.0.0.1:{refusing.getsockname()[1]}")
        patch.setenv("HF_HUB_OFFLINE", "1")
        patch.setattr(constants, "HF_HUB_OFFLINE", True)
        patch.setenv("HF_HUB_CACHE", str(cache / "hub"))
        patch.setattr(constants, "HF_HUB_CACHE", str(cache / "hub"))
        patch.setenv("XDG_CACHE_HOME", str(cache))
        patch.setenv("TEXJAX_VGG19", str(vgg19_file))
        yield


@pytest.fixture(scope="session", autouse=True)
def _cpu_kernels():
    """Tracing the accelerators' kernels too would take a seventh of the time."""
    with accelerator_paths("cpu"):
        yield


@pytest.fixture(scope="module")
def all_kernels():
    """Traces every platform's, as a user's program does. Lowering for another needs this."""
    with accelerator_paths(None):
        yield


@pytest.fixture(autouse=True)
def _unchecked_if_long(request):
    """The quicker tests check types and shapes, which slows tracing."""
    before = jaxtyping.config.jaxtyping_disable
    long = bool(request.node.get_closest_marker("long"))
    jaxtyping.config.update("jaxtyping_disable", before or long)
    yield
    jaxtyping.config.update("jaxtyping_disable", before)


@pytest.fixture(scope="session")
def kept_folder(pytestconfig, tmp_path_factory):
    """Outlives the session. Files arrive here whole, so parallel workers can share it."""
    if hasattr(pytestconfig, "cache"):
        return pytestconfig.cache.mkdir("weights")
    return tmp_path_factory.mktemp("weights")


@pytest.fixture(scope="session")
def vgg19_file(kept_folder):
    if named := os.environ.get("TEXJAX_VGG19"):
        return Path(named).resolve()
    path = kept_folder / "vgg19.safetensors"
    if not path.exists():
        write_copy(path)
    return path


@pytest.fixture(scope="session")
def vgg(vgg19_file):
    return load_vgg19(vgg19_file)


@pytest.fixture(scope="session")
def rescaled_vgg(vgg):
    """The same network, with the activations of three layers 64 times as large."""
    params = dict(vgg.params)
    for name, following in ("conv1_1", "conv1_2"), ("conv2_2", "conv3_1"), ("conv3_1", "conv3_2"):
        params[name] = jax.tree.map(lambda x: 64 * x, params[name])
        params[following] = params[following] | {"kernel": params[following]["kernel"] / 64}
    return vgg.replace(params=params)


@pytest.fixture(scope="session")
def real_hub():
    """`with real_hub():` lets this process download any backbone but VGG-19."""

    @contextmanager
    def connect():
        with pytest.MonkeyPatch.context() as patch:
            others = {name: source for name, source in SOURCES.items() if name != "vgg19"}
            patch.setattr("texjax.io.weights.SOURCES", others)
            patch.setenv("HF_ENDPOINT", REAL_ENDPOINT)
            patch.setattr(constants, "HF_HUB_OFFLINE", REALLY_OFFLINE)
            yield

    return connect


@pytest.fixture(scope="session")
def published_file(kept_folder, real_hub):
    """`published_file("resnet18")` is the file as Hugging Face serves it."""

    def get(name):
        path = kept_folder / f"{name}.safetensors"
        if not path.exists():
            with real_hub(), whole_file(path) as scratch:
                download(SOURCES[name].repository, scratch, lambda *_: None)
        return path

    return get


@pytest.fixture(scope="session")
def resnet18(published_file):
    convert(published_file("resnet18"), "resnet18")
    return load_backbone("resnet18")


@pytest.fixture(scope="session")
def inception(published_file):
    convert(published_file("inception"), "inception")
    return load_backbone("inception")


@pytest.fixture
def empty_cache(tmp_path, monkeypatch):
    """A first run: nothing cached and no TEXJAX_VGG19. Gives the folder where weights will go."""
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "cache"))
    monkeypatch.delenv("TEXJAX_VGG19")
    yield tmp_path / "cache" / "texjax" / "weights"
    shutil.rmtree(tmp_path / "cache", ignore_errors=True)


@pytest.fixture
def x64(all_kernels):
    """Runs a test as JAX_ENABLE_X64=1 would. Any platform's kernel might then make a float64."""
    before = jax.config.jax_enable_x64
    jax.config.update("jax_enable_x64", True)
    yield
    jax.config.update("jax_enable_x64", before)

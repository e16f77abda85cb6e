import os
import subprocess
import sys
from functools import partial
from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import texjax
from tests.cli.in_process import run
from tests.pictures import example
from texjax.runtime import batches
from texjax.synthesis import folders

KEY = jax.random.key(0)


@pytest.mark.parametrize(("count", "at_once", "calls"), [(5, 9, 5), (17, 9, 6), (17, 2, 9)])
def test_many_goes_through_vmap_in_batches_and_gives_the_same_results(count, at_once, calls):
    shares = []

    def make(key, shape, *, progress):
        progress(1.0, 1.0)
        return {"noise": jax.random.uniform(key, shape)}

    def report(done, total):
        shares.append(done / total)

    found = texjax.many(make, KEY, count, (2,), at_once=at_once, progress=report)
    expected = [jax.random.uniform(jax.random.fold_in(KEY, i), (2,)) for i in range(count)]
    np.testing.assert_array_equal([result["noise"] for result in found], expected)
    assert (len(shares), shares[-1]) == (calls, 1)


def test_many_reports_for_a_function_that_takes_no_progress():
    seen, key = [], KEY
    found = list(texjax.many(jax.random.uniform, key, 2, (3,), progress=lambda *a: seen.append(a)))
    np.testing.assert_array_equal(found[1], jax.random.uniform(jax.random.fold_in(key, 1), (3,)))
    assert seen == [(1, 2), (2, 2)]


def test_many_gives_each_of_four_devices_its_share_and_its_own_copy_of_the_arguments():
    program = """
import jax, jax.numpy as jnp, texjax
def where(key, weights, progress):
    return [x.device.id for x in (key, weights, jnp.zeros(1))]
print([set(ids) for ids in texjax.many(where, jax.random.key(0), 6, jnp.ones(3))])
"""
    variables = os.environ | {"JAX_NUM_CPU_DEVICES": "4", "JAX_PLATFORMS": "cpu"}
    line = [sys.executable, "-c", program]
    done = subprocess.run(line, capture_output=True, text=True, env=variables)
    assert done.stdout == "[{0}, {1}, {2}, {3}, {0}, {1}]\n", done.stderr


@pytest.fixture(scope="module")
def compiled():
    """The names of the programs that have been compiled."""
    names = []

    def note(event, _, **named):
        if event.endswith("backend_compile_duration"):
            names.append(named["fun_name"])

    jax.monitoring.register_event_duration_secs_listener(note)
    return names


@pytest.fixture
def card(monkeypatch):
    """Gives the process an accelerator of so many bytes."""

    def install(limit):
        device = SimpleNamespace(platform="gpu", memory_stats=lambda: {"bytes_limit": limit})
        monkeypatch.setattr(jax, "local_devices", lambda: [device])

    return install


@pytest.mark.parametrize(("limit", "size", "programs"), [(1e9, 9, 1), (8e6, 3, 2), (1e6, 1, 1)])
def test_an_accelerators_batch_is_sized_by_its_own_program_which_then_runs(
    limit, size, programs, card, compiled
):
    def make(key, offset, *, progress=None):
        """The result is small, and only the compiler knows that it takes megabytes on the way."""
        return offset[:2] + jnp.sort(jax.random.uniform(key, (110_000,)))[:2]

    offset, reports = np.ones(5000, np.float32), []
    expected = [make(jax.random.fold_in(KEY, i), offset) for i in range(9)]
    compiled.clear()
    card(limit)
    found = texjax.many(make, KEY, 9, offset, at_once="auto", progress=lambda *a: reports.append(a))
    np.testing.assert_array_equal(list(found), expected)
    assert (len(reports), compiled.count("jit(one)")) == (9 // size, programs)


def test_batch_size_asks_the_methods_program_and_is_1_on_a_cpu(card, monkeypatch):
    def stand_in(key, material, shape, *, method, preset, backbone):
        assert (method, len(material.maps), "conv5_1" in backbone.params) == ("gram", 2, True)
        return jax.random.uniform(key, (*shape, 3))

    monkeypatch.setattr("texjax.synthesis.textures.synthesize", stand_in)
    size = partial(texjax.batch_size, method="gram", maps=2)
    assert size((512, 512)) == 1
    card(16e9)
    assert (size((512, 512)), size((4096, 4096))) == (32, 1)
    card(1e8)
    assert 1 < size((512, 512)) < 26  # the results alone would fill it


def test_each_process_makes_its_share_in_batches_of_the_size_that_one_would(monkeypatch):
    def make(key):
        return jax.random.uniform(key), jnp.shape(getattr(key, "val", key))

    whole = list(texjax.many(make, KEY, 17, at_once=9))
    monkeypatch.setattr(jax, "process_count", lambda: 3)
    for process in range(3):
        monkeypatch.setattr(jax, "process_index", lambda process=process: process)
        assert list(texjax.many(make, KEY, 17, at_once=9)) == whole[process::3]
    assert list(texjax.many(make, KEY, 17, at_once=9, numbers=[16, 2])) == [whole[16], whole[2]]
    assert list(texjax.many(make, KEY, 2)) == []


def test_running_out_of_device_memory_is_one_message_with_a_remedy():
    def fail(key, message):
        raise jax.errors.JaxRuntimeError(message)

    with pytest.raises(texjax.InputError, match=r"ran out of memory\. Make smaller results"):
        next(texjax.many(fail, KEY, 2, "RESOURCE_EXHAUSTED: Out of memory allocating 9 GB"))
    with pytest.raises(jax.errors.JaxRuntimeError, match="INTERNAL"):
        next(texjax.many(fail, KEY, 2, "INTERNAL: something else"))


@pytest.mark.long
def test_a_count_on_an_accelerator_is_one_program_and_gives_the_files_of_a_cpu(
    compiled, tmp_path, monkeypatch
):
    monkeypatch.chdir(tmp_path)
    texjax.write_image("in.png", example("leaves")[:72, :72])
    texjax.write_image("height.png", example("leaves")[:72, :72, :1])
    line = "synth in.png --size 64 --preset fast --count 3 --maps height.png -o"
    run(f"{line} single.png")
    compiled.clear()
    for module in batches, folders:
        monkeypatch.setattr(module, "batch_memory", lambda count: 1e9)
    monkeypatch.setattr(batches, "_FEWEST_BATCHES", 1)
    monkeypatch.setattr(folders, "precompile", None)
    run(f"{line} batch.png")
    assert [name for name in compiled if name in ("jit(one)", "jit(apply)")] == ["jit(one)"]
    for name in "0", "2", "1-height":
        single, batch = (texjax.read_image(f"{x}-{name}.png") for x in ("single", "batch"))
        np.testing.assert_allclose(batch, single, atol=1.01 / 255)

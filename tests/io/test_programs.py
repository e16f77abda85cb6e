import contextvars
import os
import subprocess
import sys
from typing import NamedTuple

import jax
import jax.numpy as jnp
import pytest

from texjax.io.programs import ProgramStore, precompile
from texjax.runtime import stepwise
from texjax.runtime.stepwise import run_part

TRACES = []


class Pair(NamedTuple):
    scaled: jax.Array
    total: jax.Array


def scaled(x, *, factor):
    TRACES.append(factor)
    return Pair(factor * x, x.sum())


def scale(x, *, factor):
    return run_part(scaled, x, factor=factor)


def run(folder, function):
    """As a new process would: with nothing in memory."""
    stepwise._program.cache_clear()
    TRACES.clear()
    context = contextvars.copy_context()
    context.run(stepwise.store.set, ProgramStore(folder))
    return context.run(function)


def test_a_second_run_traces_only_what_is_new(tmp_path):
    run(tmp_path, lambda: scale(jnp.ones(2), factor=3))
    assert run(tmp_path, lambda: scale(jnp.ones(2), factor=3)).scaled.tolist() == [3, 3]
    assert TRACES == []
    assert run(tmp_path, lambda: scale(jnp.ones(2), factor=4)).scaled.tolist() == [4, 4]
    assert run(tmp_path, lambda: scale(jnp.ones(3), factor=4)).total == 3


@pytest.mark.parametrize("damage", [lambda b: b[:100], lambda b: b[:-9] + bytes(9) + b"x"])
def test_a_damaged_file_is_made_again(tmp_path, damage):
    run(tmp_path, lambda: scale(jnp.ones(2), factor=3))
    (path,) = tmp_path.iterdir()
    path.write_bytes(damage(path.read_bytes()))
    assert run(tmp_path, lambda: scale(jnp.ones(2), factor=3)).total == 2
    assert TRACES == [3]


def test_a_folder_that_cant_be_written_only_costs_time(tmp_path):
    (tmp_path / "file").touch()
    assert run(tmp_path / "file" / "cache", lambda: scale(jnp.ones(2), factor=3)).total == 2


def test_a_rehearsal_makes_the_programs_that_the_work_then_uses(tmp_path):
    def work(x):
        return scale(scale(x, factor=2).scaled, factor=3).total

    def rehearsed():
        precompile("kind", work, jnp.ones(2))
        assert TRACES == [2, 3]
        return work(jnp.ones(2))

    assert run(tmp_path, rehearsed) == 4
    assert TRACES == [2, 3]


def test_a_part_still_runs_under_vmap(tmp_path):
    batch = run(tmp_path, lambda: jax.vmap(lambda x: scale(x, factor=3))(jnp.ones((4, 2))))
    assert batch.total.tolist() == [2] * 4


def test_entries_that_a_full_disk_cut_are_written_again_with_no_warning(tmp_path):
    program = """
import resource, signal, sys, jax
from texjax.io.programs import cached_programs
signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
limits = resource.getrlimit(resource.RLIMIT_FSIZE)
def compiled(room):
    jax.clear_caches()
    resource.setrlimit(resource.RLIMIT_FSIZE, (room, limits[1]))
    jax.jit(jax.lax.sin)(1.0)
    return {path: path.read_bytes() for path in store.folder.glob("*-cache")}
with cached_programs() as store:
    assert compiled(100) == {}
    ((path, whole),) = compiled(limits[0]).items()
    for size in 0, len(whole) // 2:
        path.write_bytes(whole[:size])
        assert len(compiled(limits[0])[path]) > 0.9 * len(whole)
"""
    variables = {name: value for name, value in os.environ.items() if "JAX_" not in name}
    variables["XDG_CACHE_HOME"] = str(tmp_path)
    line = [sys.executable, "-Bc", program]
    done = subprocess.run(line, env=variables, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert done.stderr.endswith("Is the disk full?\n")
    assert "Warning" not in done.stderr


def doubled(x):
    TRACES.append("doubled")
    return 2 * x


def applied(function, x):
    return {"result": function(x)}


def test_a_function_in_an_argument_is_known_by_its_name_unless_it_is_local(tmp_path):
    def apply(function):
        def call():
            return run_part(applied, jax.tree_util.Partial(function), 3.0)

        return run(tmp_path, call)["result"]

    assert (apply(doubled), TRACES) == (6, ["doubled"])
    assert (apply(doubled), TRACES) == (6, [])
    assert apply(jnp.negative) == -3
    assert [apply(lambda x, factor=factor: factor * x) for factor in (4, 5)] == [12, 15]

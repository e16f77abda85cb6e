"""The shell's driver runs a method's parts one by one, and gives what one program gives."""

import contextvars
from typing import NamedTuple

import chex
import jax
import jax.numpy as jnp
import pytest

from texjax.io.programs import ProgramStore
from texjax.ops.driver import Driver
from texjax.runtime import stepwise
from texjax.runtime.stepwise import Stepwise, chunks, driver_for, viewer


class Walk(NamedTuple):
    place: jax.Array
    unused: None = None


def begin(place, *, times):
    return {"walks": [Walk(times * place)]}


def step(number, walk, stride, *, power):
    place = walk.place + stride * number**power
    return Walk(place), {"sum": place.sum()}


def method(driver, place):
    first, second = driver.split([1, 3])
    (walk,) = first.finish(first.call(begin, place, times=2))["walks"]
    return second.loop(step, walk, 3, jnp.float32(10), power=2)


EXPECTED = Walk(jnp.array([52.0, 54.0])), {"sum": jnp.array([6.0, 26.0, 106.0])}


@pytest.mark.parametrize("driver", [Driver(), Stepwise()])
def test_each_driver_runs_the_steps_in_order_and_stacks_their_infos(driver):
    chex.assert_trees_all_equal(method(driver, jnp.array([1.0, 2.0])), EXPECTED)


def test_programs_from_disk_return_the_same_records(tmp_path):
    for _ in range(2):
        context = contextvars.copy_context()
        context.run(stepwise.store.set, ProgramStore(tmp_path))
        found = context.run(method, Stepwise(), jnp.array([1.0, 2.0]))
        chex.assert_trees_all_equal(found, EXPECTED)
    assert len(list(tmp_path.iterdir())) == 2


def test_progress_follows_the_work_and_ends_at_the_total():
    reports = []
    method(Stepwise(lambda done, total: reports.append(done / total)), jnp.ones(2))
    assert reports == pytest.approx([0.25, 0.5, 0.75, 1])


def test_only_a_call_outside_a_program_pads_its_arrays():
    def room(_):
        return jnp.zeros(driver_for().padded(5, 8))

    assert room(0).shape == (8,)
    assert jax.vmap(room)(jnp.zeros(2)).shape == (2, 8)
    assert jax.jit(room)(0).shape == (5,)


def test_chunks_have_one_length():
    assert list(chunks(4, 25, 10)) == [(4, 7), (11, 7), (18, 7)]


def test_old_programs_are_dropped_and_the_users_own_are_kept():
    traced = []

    def cut(x, *, size):
        traced.append(size)
        return x

    own = jax.jit(lambda x: traced.append("own") or x)
    own(1)
    for size in 0, 1, 0, *range(2, stepwise.KEPT + 1), 0, 1:
        jax.eval_shape(lambda size=size: Stepwise().call(cut, 1.0, size=size))
    own(1)
    assert traced == ["own", *range(stepwise.KEPT + 1), 1]


def test_a_watcher_is_offered_the_image_of_a_loops_state():
    class Picture(NamedTuple):
        image: jax.Array

    offers = []
    context = contextvars.copy_context()
    context.run(viewer.set, offers.append)
    start = Picture(jnp.zeros(()))
    context.run(Stepwise().loop, lambda _, state: (Picture(state.image + 1), None), start, 3)
    assert [draw() for draw in offers] == [1, 2, 3]

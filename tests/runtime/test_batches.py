import os
import subprocess
import sys

import jax
import numpy as np
import pytest

import texjax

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


class Accelerator:
    platform = "gpu"

    def memory_stats(self):
        return {"bytes_limit": 16e9}


def test_an_accelerator_takes_one_batch_that_is_sized_from_its_memory(monkeypatch):
    assert texjax.batch_size((512, 512), method="gram") == 1
    monkeypatch.setattr(jax, "local_devices", lambda: [Accelerator()])
    at_once, calls = texjax.batch_size((512, 512), method=texjax.make_method("gram")), []

    def make(key):
        calls.append(key)
        return jax.random.uniform(key)

    assert (at_once, texjax.batch_size((512, 512))) == (7, 4)
    for count, batches in (7, 1), (8, 2):
        calls.clear()
        found = list(texjax.many(make, KEY, count, at_once=at_once))
        assert len(calls) == batches
        assert found == [jax.random.uniform(jax.random.fold_in(KEY, i)) for i in range(count)]


def test_running_out_of_device_memory_is_one_message_with_a_remedy():
    def fail(key, message):
        raise jax.errors.JaxRuntimeError(message)

    with pytest.raises(texjax.InputError, match=r"ran out of memory\. Make fewer results"):
        next(texjax.many(fail, KEY, 2, "RESOURCE_EXHAUSTED: Out of memory allocating 9 GB"))
    with pytest.raises(jax.errors.JaxRuntimeError, match="INTERNAL"):
        next(texjax.many(fail, KEY, 2, "INTERNAL: something else"))

import json
import os
import shutil
import signal
import socket
import subprocess
import sys
from pathlib import Path
from unittest.mock import Mock

import numpy as np
import pytest

import texjax
from tests.training.tiny import EXEMPLAR, KEY, contents, flat
from tests.training.toy import MODEL, train
from texjax.io import runs
from texjax.training import loop

HERE = Path(__file__).parent


@pytest.fixture(scope="module")
def finished(tmp_path_factory):
    folder = tmp_path_factory.mktemp("runs") / "run [é]"
    return folder, train(folder, checkpoint_every=2)


@pytest.fixture
def run(finished, tmp_path):
    return shutil.copytree(finished[0], tmp_path / "moved")


def script(code, *arguments, **variables):
    line = [sys.executable, "-c", f"import sys\n{code}", *map(str, arguments)]
    return subprocess.Popen(line, env=os.environ | variables, cwd=HERE.parents[1])


def test_a_moved_run_samples_as_its_generator_does_and_has_previews_and_a_plot(run, finished):
    loaded = texjax.load_generator(run)
    np.testing.assert_array_equal(flat(loaded), flat(finished[1]))
    preview = texjax.read_image(run / "previews" / "0000006.png")
    np.testing.assert_allclose(loaded.sample(KEY, (384, 384)), preview, atol=1 / 255)
    assert texjax.read_image(run / "losses.png").std() > 0.05
    assert sorted(path.name for path in (run / "checkpoints").iterdir()) == ["4", "6"]


def test_a_run_killed_while_saving_resumes_to_the_same_parameters(finished, tmp_path, caplog):
    code = """
import os, signal
from tests.training.toy import *
rename = os.rename
def dying(old, new, **options):
    if os.path.basename(new) == "4":
        os.kill(os.getpid(), signal.SIGKILL)
    rename(old, new, **options)
os.rename = dying
train(sys.argv[1], checkpoint_every=2)
"""
    assert script(code, tmp_path).wait(200) == -signal.SIGKILL
    np.testing.assert_array_equal(flat(train(tmp_path)), flat(finished[1]))
    assert "at step 2 of 6" in caplog.text
    ours, theirs = (runs.read_latest(folder).arrays for folder in (tmp_path, finished[0]))
    assert ours["statistics"]["running"] == theirs["statistics"]["running"] != 0


@pytest.mark.usefixtures("x64")
def test_a_run_goes_on_in_64_bit_mode_and_stays_float32(run, finished):
    generator = train(run, 7)
    assert 0 < abs(flat(generator.weights.params) - flat(finished[1].weights.params)).max() < 1e-3
    assert flat(generator.weights.params).dtype == generator.exemplar.dtype == np.float32


def test_a_pytorch_tensor_is_the_same_exemplar(run, finished):
    tensor = pytest.importorskip("torch").tensor(np.asarray(EXEMPLAR), requires_grad=True)
    again = texjax.train(KEY, MODEL, tensor, folder=run, steps=6)
    np.testing.assert_array_equal(flat(again), flat(finished[1]))


def test_ctrl_c_saves_first(finished, tmp_path, monkeypatch):
    def interrupted(model, mesh, key, state, step=loop._step):
        if state.step == 2:
            signal.raise_signal(signal.SIGINT)
        return step(model, mesh, key, state)

    monkeypatch.setattr(loop, "_step", interrupted)
    before = signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job has none
    with pytest.raises(KeyboardInterrupt):
        train(tmp_path)
    signal.signal(signal.SIGINT, before)
    assert runs.read_latest(tmp_path).step == 3
    np.testing.assert_array_equal(flat(train(tmp_path)), flat(finished[1]))


def test_a_loss_that_turns_nan_stops_training_and_keeps_the_last_checkpoint(run, monkeypatch):
    def diverging(*arguments, step=loop._step):
        state, terms = step(*arguments)
        return state, terms | {"critic": np.nan}

    monkeypatch.setattr(loop, "_step", diverging)
    before = contents(run / "checkpoints")
    with pytest.raises(texjax.DivergedError, match="step 6 is kept"):
        train(run, 8)
    assert contents(run / "checkpoints") == before


def damage(run):
    largest = max(contents(run / "checkpoints" / "6").items(), key=lambda item: len(item[1]))[0]
    largest.write_bytes(largest.read_bytes()[:100])


def postdate(run):
    file = run / "checkpoints" / "6" / "settings" / "metadata"
    file.write_text(json.dumps(json.loads(file.read_text()) | {"version": runs.VERSION + 1}))


@pytest.mark.parametrize(
    ("spoil", "model", "exemplar", "named"),
    [
        (None, MODEL, EXEMPLAR[::-1], "another exemplar"),
        (None, "expand", EXEMPLAR, "the model toy, not expand"),
        (None, texjax.make_model("toy", preset="paper"), EXEMPLAR, "the preset fast, not paper"),
        (damage, MODEL, EXEMPLAR, "6 is damaged. Remove it to go on from step 4"),
        (postdate, MODEL, EXEMPLAR, f"version {runs.VERSION + 1}.*Upgrade"),
        (lambda run: shutil.rmtree(run / "checkpoints"), MODEL, EXEMPLAR, "is not a run"),
    ],
    ids=["exemplar", "model", "preset", "damaged", "newer", "foreign"],
)
def test_what_would_be_another_run_is_refused_and_nothing_changes(
    run, spoil, model, exemplar, named
):
    if spoil:
        spoil(run)
    before = contents(run)
    with pytest.raises(texjax.InputError, match=named):
        texjax.train(KEY, model, exemplar, folder=run, steps=8)
    assert contents(run) == before


@pytest.mark.parametrize(
    ("error", "words"),
    [
        (PermissionError(13, "Permission denied"), "Permission denied"),
        (ValueError("UNAVAILABLE: the mount is gone"), "may be sound"),
    ],
)
def test_a_checkpoint_that_cannot_be_read_is_not_called_damaged(run, monkeypatch, error, words):
    monkeypatch.setattr(runs, "_manager", Mock(side_effect=error))
    if isinstance(error, PermissionError):
        monkeypatch.setattr("pathlib.Path.open", Mock(side_effect=error))
    with pytest.raises(texjax.InputError, match=words) as refusal:
        runs.read_latest(run)
    monkeypatch.undo()
    assert "damaged" not in str(refusal.value).replace(str(run), "")


def test_a_second_trainer_is_refused(run):
    with runs.holding(run), pytest.raises(texjax.InputError, match="being trained already"):
        train(run, 8)


@pytest.mark.parametrize(
    "folder", ["gs://bucket/run", Path("gs://bucket/run")], ids=["text", "path"]
)
def test_a_bucket_is_refused_with_the_way_to_mount_it(folder, finished, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for use in train, texjax.load_generator, finished[1].save:
        with pytest.raises(texjax.InputError, match=r"`gcsfuse .* bucket FOLDER`"):
            use(folder)
    assert not list(tmp_path.iterdir())


@pytest.mark.long
def test_four_devices_give_the_gradients_and_statistics_of_one():
    code = """
from functools import partial
from tests.compiling import jit_for_one_call
from tests.training.tiny import *
from texjax.runtime.devices import make_mesh
state = MODEL.init(KEY, EXEMPLAR)
# A new discriminator's gradient is the tiny difference of two sums, and mostly their rounding.
larger = jax.tree.map(lambda x: 10 * x, state.params)
state = state._replace(params=state.params | {"critic": larger["critic"]})
one = jit_for_one_call(MODEL.gradients)(KEY, state)
meshed = jit_for_one_call(partial(MODEL.gradients, mesh=make_mesh(4))).lower(KEY, state).compile()
assert "all-reduce" in meshed.as_text()
assert np.isfinite(flat(meshed(KEY, state._replace(params=larger)))).all()  # on saturated pictures
mapped = jax.pmap(lambda _, s: MODEL.gradients(KEY, s, axis_name="i"), "i", in_axes=(0, None))
last = jax.tree.map(lambda x: np.asarray(x)[3], mapped(np.arange(4), state))
for four in meshed(KEY, state), last:
    for found, expected in zip(*((*t[0].values(), *t[1:]) for t in (four, one))):
        assert np.linalg.norm(flat(found) - flat(expected)) < 1e-4 * np.linalg.norm(flat(expected))
"""
    assert script(code, JAX_NUM_CPU_DEVICES="4").wait(300) == 0


@pytest.mark.long
def test_runs_pass_between_one_device_and_two_processes_of_two(finished, run, tmp_path):
    with socket.socket() as free:
        free.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{free.getsockname()[1]}"
    code = f"""
from texjax.runtime.cluster import join_cluster
join_cluster("{address}", 2, int(sys.argv[1]))
import jax
from tests.training.toy import *
jax.config.update("jax_enable_compilation_cache", True)  # which these two do share
assert jax.device_count() == 4
train(sys.argv[2], 1)
train(sys.argv[3])
"""
    new = tmp_path / "new"
    shutil.rmtree(run / "checkpoints" / "6")
    both = [script(code, number, new, run, JAX_NUM_CPU_DEVICES="2") for number in (0, 1)]
    try:
        assert [process.wait(300) for process in both] == [0, 0]
    finally:
        for process in both:
            process.kill()
    assert [runs.read_latest(folder).step for folder in (new, run)] == [1, 6]
    ours, theirs = (flat(each.weights.params) for each in (train(run), finished[1]))
    assert np.median(abs(ours - theirs)) < 1e-6  # a step moves each by about 2e-4
    train(new, 2)
    assert runs.read_latest(new).step == 2

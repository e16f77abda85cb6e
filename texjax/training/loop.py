"""The training loop, data-parallel over a mesh, with its checkpoints.

It calls `step` itself, and not through a `Driver`. Each step reuses the last one's memory, and an
interrupted run must still have its state to save. One program for one step also lets a run that
stops anywhere end with the very parameters of one that went straight on.
"""

import logging
import math
from collections.abc import Callable
from contextlib import ExitStack
from functools import partial

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jaxtyping import Array, ArrayLike, PRNGKeyArray

from texjax.arrays import Pixels, Tree, adopted, colour_of, scaled
from texjax.errors import DivergedError, InputError, check_counts
from texjax.inputs.numbers import check_scale
from texjax.inputs.pictures import check_visible
from texjax.io import runs
from texjax.io.files import PathLike
from texjax.io.image_reading import Picture
from texjax.models.recipe import Losses, share_of
from texjax.models.terms import State
from texjax.networks.backbone import Backbone
from texjax.runtime.cluster import deferred_signals, from_each, together
from texjax.runtime.devices import make_mesh, replicated
from texjax.runtime.keys import checked_key
from texjax.runtime.progress import Progress
from texjax.synthesis.resizing import at_sizes
from texjax.training import records
from texjax.training.generator import Generator, as_picture
from texjax.training.model import Model, make_model, settings_of

_STEPS_A_REPORT = 40  # the host fetches the losses only this often
_LARGEST = 1536  # the side of the area that a scale may leave an exemplar with

_log = logging.getLogger("texjax")


def train(
    key: PRNGKeyArray,
    model: Model | str,
    exemplar: ArrayLike | Picture,
    *,
    folder: PathLike | None = None,
    steps: int | None = None,
    checkpoint_every: int = 1000,
    devices: int | None = None,
    scale: float | None = None,
    progression: ArrayLike | None = None,
    backbone: Backbone | None = None,
    progress: Progress | None = None,
) -> Generator:
    """Train a generator on one exemplar.

    Args:
        model: From `make_model`, or a name for its fast preset.
        exemplar: An image, or what `read_picture` gives, whose depth and profile are then kept.
        folder: Where to keep the run. If one is there, it goes on, with its own key and batch.
            The model must then have the run's terms, weights and kind of optimiser.
        steps: The step to stop at. The default is the preset's.
        devices: How many to split each batch between. The batch grows to a multiple of this.
        scale: Resizes the exemplar. Without it, a large one is shrunk to what the preset affords.
        progression: For spade, the exemplar's progression map, if it isn't to be estimated.
        progress: Is called with the steps done and wanted.

    Raises:
        InputError: for anything that can't be used. A run is then left as it was.
        DivergedError: if a loss turns NaN. The last checkpoint is from before that.
    """
    model = make_model(model) if isinstance(model, str) else model
    given, progression = as_picture(exemplar), adopted(progression)
    if folder is not None:
        runs.check_local(folder)
    key, steps = checked_key(key), model.steps if steps is None else steps
    check_counts(steps=steps, checkpoint_every=checkpoint_every)
    pixels, mesh = at_training_size(model, given.pixels, scale, progression), make_mesh(devices)
    if backbone is not None and not _unchanged(model).needs_backbone:
        raise InputError(f"{model.name}'s {model.preset} preset takes no backbone. Leave it out.")
    model = model.replace(batch=math.ceil(model.batch / mesh.size) * mesh.size)
    writes, several = folder is not None and jax.process_index() == 0, jax.process_count() > 1

    with ExitStack() as stack:
        # Alone, a process can be stopped at once until it has steps to lose.
        interrupted = stack.enter_context(deferred_signals()) if several else None
        with together():
            if folder is not None and writes:
                stack.enter_context(runs.holding(folder))
            stored = None if folder is None else runs.read_latest(folder)
            model = records.resumed(model, stored.settings) if stored else model
            settings: records.RunSettings = {
                "model": settings_of(model),
                "exemplar": records.fingerprint(given.pixels, pixels.shape, progression),
                "backbone": getattr(backbone, "name", "vgg19") if model.needs_backbone else None,
                "objective": records.objective_of(model, colour_of(pixels).shape[-1]),
                "history": stored.settings["history"] if stored else [],
            }
            if folder is not None and stored:
                records.check_same_run(folder, stored.settings, settings)
                key = jax.random.wrap_key_data(stored.arrays["key"])
                jax.eval_shape(partial(share_of, model.batch, None, mesh))
        saved = stored.step if stored else -1
        _check_alike(folder, saved, records.digest(settings, key, steps, checkpoint_every))

        key_init, key_steps = jax.random.split(key)
        with together():
            known = stored.arrays["constants"] if stored else None
            state = model.init(
                key_init, pixels, progression=progression, backbone=backbone, constants=known
            )
            if folder is not None and stored:
                state = records.restored(folder, state, stored)
                more = "" if saved < steps else ", so there is nothing to do; give more steps"
                _log.warning("resuming %s at step %d of %d%s", folder, saved, steps, more)
        state = replicated(state, mesh)

        def keep(state: State) -> Generator:
            nonlocal saved
            with together():
                checkpoint = records.to_checkpoint(state, key, settings)
                _check_finite(checkpoint.arrays, checkpoint.step, saved if writes else -1)
                weights = jax.device_put(jax.device_get(state.weights))
                generator = Generator(_unchanged(model), weights, given.bits, given.profile)
                if folder is not None and writes:
                    if checkpoint.step != saved:
                        runs.write_checkpoint(folder, checkpoint)
                    records.publish(folder, generator, checkpoint.step, settings["history"])
            saved = checkpoint.step
            return generator

        generator, done = keep(state), max(saved, 0)
        interrupted = interrupted or stack.enter_context(deferred_signals())
        while done < steps and not interrupted():
            stop = min(steps, *(done // n * n + n for n in (checkpoint_every, _STEPS_A_REPORT)))
            state, terms = _advance(model, mesh, key_steps, state, stop - done, interrupted)
            done += len(terms)
            means = jax.tree.map(lambda *values: float(np.mean(values)), *jax.device_get(terms))
            _check_finite(means, done, saved if writes else -1)
            settings["history"].append(means | {"step": done})
            if done == steps or done % checkpoint_every == 0:
                generator = keep(state)
            if progress is not None:
                progress(done, steps)
        return generator if done == saved else keep(state)


def at_training_size(
    model: Model,
    exemplar: ArrayLike,
    scale: float | int | None,
    progression: ArrayLike | None = None,
    name: str = "the exemplar",
) -> Pixels:
    """Check the exemplar, and resize it to what the model will learn."""
    pixels = check_visible(exemplar, name)
    check_scale(scale)
    side, largest = math.sqrt(math.prod(pixels.shape[:2])), model.recipe.largest_exemplar
    factor = min(largest / side, 1) if scale is None else scale
    if factor * side > (most := min(2 * largest, _LARGEST)):
        raise InputError(
            f"a scale of {scale:g} leaves {name} with more than {most}x{most} pixels. "
            "Use a smaller one."
        )
    shape = scaled(pixels.shape, float(factor))
    name += "" if factor == 1 else ", once scaled,"
    model.check_exemplar(np.ones((*shape, 1), np.float32), progression, name)
    return at_sizes([pixels], [shape], resampled=False, asked=scale is not None)[0]


def _unchanged(model: Model) -> Model:
    """Drop a caller's terms and optimiser, for which a generator has no use."""
    return model.replace(own_optimiser=None, loss_weights=(), extra_terms=())


def _check_alike(folder: PathLike | None, saved: int, digest: int) -> None:
    """Refuse processes that differ, which would wait for good, or train apart without a word."""
    for process, step in enumerate(steps := from_each(saved)):
        if step != steps[0]:
            first, other = ("no checkpoint" if n < 0 else f"step {n}" for n in (steps[0], step))
            raise InputError(
                f"process 0 finds {first} in {folder}, and process {process} finds {other}. "
                "Give all of them one folder that they share."
            )
    for process, number in enumerate(digests := from_each(digest)):
        if number != digests[0]:
            raise InputError(
                f"process {process} has another model, exemplar, seed or number of steps than "
                "process 0. Start all of them alike."
            )


def _advance(
    model: Model, mesh: Mesh, key: Array, state: State, count: int, interrupted: Callable[[], bool]
) -> tuple[State, list[Losses]]:
    """Take at least one step. The host keeps only a few ahead, so that it can stop soon."""
    terms: list[Losses] = []
    data = np.asarray(jax.random.key_data(key))
    while len(terms) < count and not (terms and interrupted()):
        state, latest = _step(model, mesh, data, state)
        terms.append(latest)
        jax.block_until_ready(terms[-3:-2])
    return state, terms


@partial(jax.jit, static_argnums=(0, 1), donate_argnums=3)
def _step(model: Model, mesh: Mesh, key: Array, state: State) -> tuple[State, Losses]:
    key = jax.random.fold_in(jax.random.wrap_key_data(key), state.step)
    both = model.step(key, state, mesh=mesh)
    return jax.lax.with_sharding_constraint(both, NamedSharding(mesh, PartitionSpec()))


def _check_finite(tree: Tree, step: int, saved: int) -> None:
    if not all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(tree)):
        kept = f" The checkpoint of step {saved} is kept." if saved >= 0 else ""
        raise DivergedError(f"a loss turned NaN by step {step}.{kept} Try another seed.")

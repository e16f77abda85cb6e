"""What a run keeps: a checkpoint of the state, the generator, previews and a loss plot."""

import hashlib
import math
from pathlib import Path
from typing import TypedDict

import jax
import jax.numpy as jnp
import numpy as np
from flax import serialization
from jaxtyping import PRNGKeyArray
from PIL import Image, ImageDraw

from texjax.arrays import Tree
from texjax.errors import InputError
from texjax.io.files import PathLike
from texjax.io.image_writing import write_image
from texjax.io.runs import GENERATOR, Checkpoint
from texjax.io.trees import checksum
from texjax.models.fast import CROP
from texjax.models.recipe import on_images
from texjax.models.terms import State
from texjax.runtime.devices import is_key
from texjax.training.generator import Generator
from texjax.training.model import Model, make_model

History = list[dict[str, float]]  # each term's mean over some steps, and the last one's "step"

_PREVIEW = 384, 384
_PANEL = 90, 640
_ROUNDING = 0.05  # of a term's value, between one kind of device and another


class LossRecord(TypedDict):
    """What a run lowers and how, as far as that can be told without the caller's code."""

    weights: dict[str, float | None]  # of every term. None is one that isn't known
    values: dict[str, float]  # of the caller's own terms, on a fixed batch
    own_optimiser: bool


class RunSettings(TypedDict):
    """What a checkpoint holds as JSON."""

    model: dict[str, Tree]
    exemplar: str  # its fingerprint
    backbone: str | None
    objective: LossRecord
    history: History


def fingerprint(*pictures: object) -> str:
    """Hash the pictures' shapes and values."""
    digest = hashlib.sha256()
    for picture in pictures:
        pixels = np.asarray(() if picture is None else picture, np.float32)
        digest.update(repr(pixels.shape).encode() + pixels.tobytes())
    return digest.hexdigest()


def objective_of(model: Model, channels: int) -> LossRecord:
    """Record a model's losses, for an exemplar with this many colour channels."""
    side = model.crop or CROP
    number, y, x, channel = np.indices((model.batch, side, side, channels), np.float32)
    probe = 0.45 + 0.4 * np.sin((y * y + x * (x + y)) / 80 + channel + number)
    recipe, factors = model.recipe, dict(model.recipe.loss_weights)
    return {
        "weights": {term.name: float(term.weight) for term in recipe.terms},
        "values": {
            name: float(on_images(name, loss, jnp.asarray(probe)))
            for name, loss in recipe.extra_terms
            if factors.get(name, 1)
        },
        "own_optimiser": recipe.own_optimiser is not None,
    }


def to_checkpoint(state: State, key: PRNGKeyArray, settings: RunSettings) -> Checkpoint:
    """Gather all of the state but its training data, which is made anew on resuming."""
    arrays = jax.device_get(_arrays(state))
    return Checkpoint(int(arrays["step"]), settings, arrays | {"key": jax.random.key_data(key)})


def restored(folder: PathLike, fresh: State, checkpoint: Checkpoint) -> State:
    """Return the stored state, with the training data of `fresh`, whose arrays it must have."""
    ours, theirs = _arrays(fresh), checkpoint.arrays
    for part in "params", "statistics", "optimiser":
        if _shapes(ours[part]) != _shapes(theirs.get(part, {})):
            other = "another optimiser" if part == "optimiser" else "other networks"
            raise _another(folder, f"with {other}")

    def fill(empty: Tree, stored: Tree) -> Tree:
        """Put the stored arrays in their places. A branch with none isn't stored."""
        if isinstance(empty, dict):
            return {name: fill(part, stored.get(name, {})) for name, part in empty.items()}
        if is_key(empty):
            return jax.random.wrap_key_data(stored, impl=jax.random.key_impl(empty))
        return None if empty is None else stored

    bare = fresh._replace(data={})
    whole = fill(serialization.to_state_dict(bare), theirs)
    return serialization.from_state_dict(bare, whole)._replace(data=fresh.data)


def resumed(model: Model, stored: RunSettings) -> Model:
    """Give the caller's model what a run keeps whatever is asked: its batch and its padding."""
    theirs = stored["model"]
    if (theirs["name"], theirs["preset"]) != (model.name, model.preset):
        return model
    return model.replace(**{name: theirs[name] for name in theirs.keys() & {"batch", "padding"}})


def check_same_run(folder: PathLike, stored: RunSettings, wanted: RunSettings) -> None:
    """Refuse to go on with what would be another run."""
    if stored["exemplar"] != wanted["exemplar"]:
        raise _another(folder, "on another exemplar, scale or progression map")
    for name, value in stored["model"].items():
        if (ours := wanted["model"].get(name)) != value:
            setting = "model" if name == "name" else name
            raise _another(folder, f"with the {setting} {value}, not {ours}")
    if difference := _difference(stored["objective"] or _of_format_1(stored), wanted["objective"]):
        raise _another(folder, difference)
    if stored["backbone"] != wanted["backbone"]:
        raise _another(folder, f"with the backbone {stored['backbone']}, not {wanted['backbone']}")


def digest(settings: RunSettings, key: PRNGKeyArray, *counts: int) -> int:
    """Compute a number that two processes share only if they are to train alike."""
    # The values of a caller's terms may round differently from machine to machine.
    objective = settings["objective"] | {"values": {}}
    described = [settings | {"objective": objective, "history": []}, list(map(int, counts))]
    return int(checksum({"key": np.asarray(jax.random.key_data(key))}, described), 16) >> 1


def publish(folder: PathLike, generator: Generator, step: int, history: History) -> None:
    """Write what people look at and sample from. All of it can be made again from a checkpoint."""
    generator.save(Path(folder, GENERATOR))
    if history:
        write_image(Path(folder, "losses.png"), plot(history))
        Path(folder, "previews").mkdir(exist_ok=True)
        preview = generator.sample(jax.random.key(0), _PREVIEW)
        write_image(Path(folder, "previews", f"{step:07}.png"), preview, profile=generator.profile)


def plot(history: History) -> np.ndarray:
    """Draw a panel for each term, with its range and its latest value."""
    names, (height, width) = [name for name in history[-1] if name != "step"], _PANEL
    page = Image.new("RGB", (width, height * len(names) + 20), "white")
    pen, last = ImageDraw.Draw(page), history[-1]["step"]
    left, right = 56, width - 12
    across = left + (right - left) * np.array([row["step"] for row in history]) / last
    for number, name in enumerate(names):
        values = np.array([row[name] for row in history])
        top, bottom = number * height + 20, (number + 1) * height - 2
        low, high = values.min(), np.quantile(values, 0.98)
        down = bottom - (bottom - top) * np.minimum((values - low) / (high - low + 1e-12), 1)
        pen.rectangle((left, top, right, bottom), outline="#cccccc")
        pen.line([(across[0] - 2, down[0]), *zip(across, down, strict=True)], "#1f5fbf", 2)
        pen.text((left, top - 3), f"{name}: {values[-1]:.3g}", "black", anchor="lb")
        pen.text((left - 4, top), f"{high:.3g}", "gray", anchor="rt")
        pen.text((left - 4, bottom), f"{low:.3g}", "gray", anchor="rb")
    pen.text((right, page.height - 16), f"step {last:.0f}", "gray", anchor="rt")
    return np.asarray(page, np.float32) / 255


def _arrays(state: State) -> Tree:
    """Lay the state out as nested dictionaries of what NumPy can hold."""

    def plain(tree: Tree) -> Tree:
        if isinstance(tree, dict):
            return {name: plain(part) for name, part in tree.items() if part is not None}
        return jax.random.key_data(tree) if is_key(tree) else tree

    return plain(serialization.to_state_dict(state._replace(data={})))


def _shapes(tree: Tree) -> dict[str, tuple[int, ...]]:
    return {jax.tree_util.keystr(at): np.shape(x) for at, x in jax.tree.leaves_with_path(tree)}


def _of_format_1(stored: RunSettings) -> LossRecord:
    """Infer the losses of a run that names them only in its history, with the preset's weights."""
    weights = {term.name: term.weight for term in make_model(**stored["model"]).terms}
    names = stored["history"][-1].keys() - {"step"} if stored["history"] else weights
    return {"weights": {n: weights.get(n) for n in names}, "values": {}, "own_optimiser": False}


def _difference(theirs: LossRecord, ours: LossRecord) -> str | None:
    """Say how a run was trained, where that is not as it would go on."""
    for name in sorted(theirs["weights"].keys() ^ ours["weights"].keys()):
        return f"{'with' if name in theirs['weights'] else 'without'} the term {name}"
    for name, weight in theirs["weights"].items():
        wanted = ours["weights"][name] or 0
        if weight is not None and not math.isclose(weight, wanted, rel_tol=1e-6):
            return f"with a weight of {weight:g} on {name}, not {wanted:g}"
    for name, value in theirs["values"].items():
        if not np.isclose(ours["values"].get(name, value), value, _ROUNDING, 1e-7, equal_nan=True):
            return f"with another function as the term {name}"
    if theirs["own_optimiser"] != ours["own_optimiser"]:
        return "with the preset's optimiser" if ours["own_optimiser"] else "with its own optimiser"
    return None


def _another(folder: PathLike, how: str) -> InputError:
    return InputError(f"{folder} was trained {how}. Give the same again, or choose another folder.")

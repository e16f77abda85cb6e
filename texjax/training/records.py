"""What a run keeps: a checkpoint of the state, the generator, previews and a loss plot."""

import hashlib
from pathlib import Path
from typing import TypedDict

import jax
import numpy as np
from flax import serialization
from jaxtyping import PRNGKeyArray
from PIL import Image, ImageDraw

from texjax.errors import InputError
from texjax.io.files import PathLike
from texjax.io.images import write_image
from texjax.io.runs import GENERATOR, Checkpoint
from texjax.io.trees import Tree
from texjax.training.generator import Generator
from texjax.training.model import State

History = list[dict[str, float]]  # each term's mean over some steps, and the last one's "step"

_PREVIEW = 384, 384
_PANEL = 90, 640


class RunSettings(TypedDict):
    """What a checkpoint holds as JSON."""

    model: dict[str, int | str]
    exemplar: str  # its fingerprint
    backbone: str | None
    history: History


def fingerprint(*pictures: object) -> str:
    """A hash of their shapes and values."""
    digest = hashlib.sha256()
    for picture in pictures:
        pixels = np.asarray(() if picture is None else picture, np.float32)
        digest.update(repr(pixels.shape).encode() + pixels.tobytes())
    return digest.hexdigest()


def to_checkpoint(state: State, key: PRNGKeyArray, settings: RunSettings) -> Checkpoint:
    """All of the state but its training data, which is made anew on resuming."""
    arrays = jax.device_get(serialization.to_state_dict(state._replace(lessons={})))
    return Checkpoint(int(arrays["step"]), settings, arrays | {"key": jax.random.key_data(key)})


def restored(fresh: State, checkpoint: Checkpoint) -> State:
    """The stored state, with the training data of `fresh`."""

    def fill(empty: Tree, stored: Tree) -> Tree:
        """A branch with no arrays isn't stored."""
        if not isinstance(empty, dict):
            return stored
        return {name: fill(part, stored.get(name, {})) for name, part in empty.items()}

    bare = fresh._replace(lessons={})
    whole = fill(serialization.to_state_dict(bare), checkpoint.arrays)
    return serialization.from_state_dict(bare, whole)._replace(lessons=fresh.lessons)


def check_same_run(folder: PathLike, stored: RunSettings, wanted: RunSettings) -> None:
    """Refuse to go on with what would be another run. The stored batch holds, whatever is asked."""
    if stored["exemplar"] != wanted["exemplar"]:
        raise InputError(
            f"{folder} was trained on another exemplar, scale or progression map. "
            "Give the same again, or choose another folder."
        )
    theirs, ours = (each["model"] | {"backbone": each["backbone"]} for each in (stored, wanted))
    for name, value in theirs.items():
        if name != "batch" and ours.get(name) != value:
            kind = "model" if name == "name" else name
            raise InputError(
                f"{folder} was trained with the {kind} {value}, not {ours.get(name)}. "
                "Give the same again, or choose another folder."
            )


def publish(folder: PathLike, generator: Generator, step: int, history: History) -> None:
    """Write what people look at and sample from. All of it can be made again from a checkpoint."""
    generator.save(Path(folder, GENERATOR))
    if history:
        write_image(Path(folder, "losses.png"), plot(history))
        Path(folder, "previews").mkdir(exist_ok=True)
        preview = generator.sample(jax.random.key(0), _PREVIEW)
        write_image(Path(folder, "previews", f"{step:07}.png"), preview, profile=generator.profile)


def plot(history: History) -> np.ndarray:
    """One panel for each term, with its range and its latest value."""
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

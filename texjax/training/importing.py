"""A checkpoint of the authors' expansion code (Zhou et al., 2018), as a model and its weights."""

from pathlib import Path

import jax.numpy as jnp
from jaxtyping import ArrayLike

from texjax.errors import InputError
from texjax.inputs.pictures import check_visible, in_channels_of
from texjax.io.tensors import blaming, open_safetensors, open_tensors
from texjax.networks.expand import ExpansionGenerator
from texjax.networks.state_dicts import EXPANSION_FIRST, from_torch, prefix_of
from texjax.training.model import Model, in_8_bits
from texjax.training.models import make_model
from texjax.training.state import Weights


def is_checkpoint(path: Path) -> bool:
    """Whether a file is PyTorch's by its name, or is safetensors under the authors' names."""
    try:
        with open_safetensors(path) as file:
            return prefix_of(file.shapes, EXPANSION_FIRST) is not None
    except InputError:
        return path.suffix.lower() in (".pth", ".pt")


def imported(path: Path, exemplar: ArrayLike) -> tuple[Model, Weights]:
    """The width and the channels are the file's."""
    pixels = check_visible(exemplar, "the exemplar")
    with open_tensors(path) as file, blaming(path):
        tensors = {name: file.fetch(name) for name in file.shapes}
    prefix = prefix_of(tensors, EXPANSION_FIRST)
    shape = () if prefix is None else tensors[prefix + EXPANSION_FIRST].shape
    if shape[1:] not in ((1, 7, 7), (3, 7, 7)):
        raise InputError(
            f"{path} is not a generator of the authors' expansion code. Give its *_net_G.pth."
        )
    width, channels = shape[:2]
    try:
        variables = from_torch(ExpansionGenerator(width, channels), tensors)
    except InputError as error:
        raise InputError(
            f"{path}: {error} texjax reads their resnet_2x_6blocks, trained with --norm batch."
        ) from error
    colour = in_channels_of(pixels, jnp.zeros((1, 1, channels)), "the exemplar", 8)
    weights = Weights(
        variables["params"], variables["batch_stats"], {"exemplar": in_8_bits(colour)}
    )
    return make_model("expand", preset="paper", width=width), weights

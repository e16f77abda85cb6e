"""The table of models: each preset's function of parts, and its default settings."""

import dataclasses
from collections.abc import Mapping

import optax

from texjax.arrays import Tree
from texjax.errors import InputError, check_choice
from texjax.training import cooc, expand, spade, texturenet
from texjax.training.changes import ImageLoss, checked_changes
from texjax.training.model import Model

MODELS = (
    Model("cooc", "fast", cooc.fast, steps=4000, batch=4, colours=4, rehearsals=200),
    Model("cooc", "small", cooc.small, steps=10_000, batch=4, colours=4, width=32, crop=64),
    Model("cooc", "paper", cooc.paper, steps=15_000, batch=16, colours=4, width=120, crop=128),
    Model("expand", "fast", expand.fast, steps=4000, batch=4, rehearsals=200),
    Model("expand", "small", expand.small, steps=6000, batch=1, width=16, crop=128),
    Model("expand", "paper", expand.paper, steps=100_000, batch=1, width=64, crop=256),
    Model("texturenet", "fast", texturenet.fast, steps=4000, batch=4, rehearsals=200),
    Model("texturenet", "small", texturenet.small, steps=2500, batch=1, width=4, crop=96),
    Model("texturenet", "paper", texturenet.paper, steps=2000, batch=16, width=8, crop=256),
    Model("spade", "fast", spade.fast, steps=4000, batch=4, guide="progression", rehearsals=200),
    Model("spade", "small", spade.small, 4000, batch=4, guide="progression", width=32, crop=64),
    Model("spade", "paper", spade.paper, 50_000, batch=4, guide="progression", width=64, crop=128),
)


def make_model(
    name: str,
    *,
    preset: str = "fast",
    batch: int | None = None,
    guide: str | None = None,
    colours: int | None = None,
    rehearsals: int | None = None,
    width: int | None = None,
    crop: int | None = None,
    optimiser: optax.GradientTransformation | None = None,
    loss_weights: Mapping[str, float] | None = None,
    extra_terms: Mapping[str, ImageLoss] | None = None,
) -> Model:
    """A model, with its preset's settings for those that are left out.

    Args:
        name: "cooc", "expand", "texturenet" or "spade".
        preset: "paper" for the paper's networks, "small" for its method at a size that a CPU can
            train, or "fast" for a design of texjax's own.
        batch: Examples in a step, over all devices.
        guide: For spade, "progression" or "orientation".
        colours: For cooc, how many the palette has, from 2 to 8.
        rehearsals: For the fast preset, the iterations that fit its sketcher, one sketch each.
        width: For the paper and small presets, the `width` of the networks.
        crop: For the paper and small presets, the side of an example: a multiple of 32.
        optimiser: An optax transformation of gradients and parameters, for both networks. It
            replaces the preset's schedule too.
        loss_weights: Factors on the terms' own weights, by the names that `step` gives. A term at 0
            isn't computed.
        extra_terms: Losses of one's own for the generator, by name. Each takes a batch of its
            images in 0..1, and gives a scalar: a mean over the batch, which devices may share.

    >>> make_model("spade", guide="orientation").batch
    4
    """
    check_choice("model", name, dict.fromkeys(model.name for model in MODELS))
    presets = {model.preset: model for model in MODELS if model.name == name}
    check_choice("preset", preset, presets)
    given = {"batch": batch, "guide": guide, "colours": colours, "rehearsals": rehearsals}
    given |= {"width": width, "crop": crop}
    settings: dict = {setting: value for setting, value in given.items() if value is not None}
    for setting in settings.keys() - {"batch", *presets[preset].settings}:
        raise InputError(f"{name}'s {preset} preset has no {setting} to set. Leave it out.")
    model = dataclasses.replace(presets[preset], **settings)
    own = [term.name for term in model.parts.terms]
    changes = checked_changes(own, optimiser, loss_weights, extra_terms)
    return dataclasses.replace(model, changes=changes)


def settings_of(model: Model) -> dict[str, int | str]:
    """What files store of it: all that sampling needs, and none of a caller's changes."""
    return {"name": model.name, "preset": model.preset, "batch": model.batch, **model.settings}


def model_of(settings: Tree) -> Model:
    """The inverse of `settings_of`."""
    model = make_model(**{name: value for name, value in settings.items() if name != "padding"})
    return dataclasses.replace(model, padding=settings.get("padding"))

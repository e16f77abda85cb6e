"""The programs that are estimated, at full size or in small versions for CI."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import numpy as np

import texjax

Call = tuple[Callable[..., object], tuple[object, ...]]  # a function, and arrays or their shapes
KEY = jax.random.key(0)


class Program(NamedTuple):
    name: str
    make: Callable[[], Call]
    most_kernels: int  # a few times what it takes, and far below what a loop over patches would


def listed(*, small: bool) -> list[Program]:
    if small:
        return _small()
    side, exemplar = 512, 256
    programs = [
        Program(f"`patch`, {side}²", partial(_patch, exemplar, side), 30_000),
        Program(f"`patch`, {side}², a batch of 8", partial(_patches, exemplar, side, 8), 45_000),
        Program(f"`best`, {side}²", partial(_patch, exemplar, side, "best"), 200_000),
        Program(f"`tqc`, two {exemplar}² pictures", partial(_tqc, exemplar), 10_000),
        Program(f"Gram step, {side}²", partial(_gram, exemplar, side), 1_000),
        Program(f"Guided step, {side}²", partial(_guided, exemplar, side), 5_000),
    ]
    for name in texjax.examples.GENERATORS:
        programs += [
            Program(f"`{name}`, a training step", partial(_training, name), 10_000),
            Program(f"`{name}`, a {side}² sample", partial(_sample, name, side), 5_000),
        ]
    return programs


def _small() -> list[Program]:
    """One user of each shared kernel. Re-quilting alone would take a minute more to compile."""
    return [
        Program("`patch`, 64² from 24²", partial(_patch, 24, 64), 60_000),
        Program("`tqc`, two 15² pictures", partial(_tqc, 15), 10_000),
        Program("Gram step, 32²", partial(_gram, 32, 32), 1_000),
        Program("The small `cooc`, a training step", _small_training, 3_000),
    ]


def _picture(side: int, *batch: int) -> jax.ShapeDtypeStruct:
    return jax.ShapeDtypeStruct((*batch, side, side, 3), np.float32)


def _patch(exemplar: int, side: int, preset: str = "fast") -> Call:
    make = partial(texjax.synthesize, shape=(side, side), preset=preset)
    return make, (KEY, _picture(exemplar))


def _patches(exemplar: int, side: int, count: int) -> Call:
    batch = jax.random.split(KEY, count), _picture(exemplar, count)
    return jax.vmap(_patch(exemplar, side)[0]), batch


def _tqc(side: int) -> Call:
    return texjax.tqc, (_picture(side), _picture(side))


def _gram(exemplar: int, side: int) -> Call:
    from experiments.benchmarks import steps

    targets = jax.eval_shape(steps.gram_targets, vgg := steps.random_vgg(), _picture(exemplar))
    return steps.step_of(texjax.gram_loss), (_picture(side), vgg, targets)


def _guided(exemplar: int, side: int) -> Call:
    from experiments.benchmarks import steps

    vgg, layers = steps.random_vgg(), steps.GRAM_LAYERS[1:]
    sources = jax.eval_shape(lambda vgg, image: vgg(image, layers), vgg, _picture(exemplar))
    return steps.step_of(texjax.guided_correspondence_loss), (_picture(side), vgg, sources)


def _training(name: str) -> Call:
    """The shipped generator has what is measured from the exemplar before the first step."""
    from experiments.benchmarks import steps

    model, shipped = texjax.make_model(name), texjax.load_generator(name)

    def init(exemplar: jax.Array, backbone: texjax.Backbone) -> object:
        return model.init(KEY, exemplar, backbone=backbone, constants=shipped.weights.constants)

    return model.step, (KEY, jax.eval_shape(init, shipped.exemplar, steps.random_vgg()))


def _small_training() -> Call:
    model = texjax.make_model("cooc", preset="small", width=8, crop=32, batch=2, colours=2)
    return model.step, (KEY, jax.eval_shape(model.init, KEY, _picture(96)))


def _sample(name: str, side: int) -> Call:
    shipped = texjax.load_generator(name)
    return partial(shipped.model.sample, shape=(side, side)), (KEY, shipped.weights)

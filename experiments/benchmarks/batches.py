"""A batch of eight under `vmap`, against our own eight single calls."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import jax
import numpy as np

import texjax
from experiments.benchmarks import steps
from experiments.benchmarks.timing import Peer, Row, race_warm


def batches(exemplar: np.ndarray, rounds: int) -> Iterator[Row]:
    keys = jax.random.split(jax.random.key(0), 8)
    patch = partial(texjax.synthesize, exemplar=exemplar, shape=(512, 512), preset="fast")
    yield _race("`fast` patch results, 512²", patch, keys, rounds)

    vgg, step = steps.random_vgg(), steps.step_of(texjax.gram_loss)
    gram = partial(step, vgg=vgg, targets=steps.gram_targets(vgg, exemplar))
    yield _race("Gram steps, 256²", gram, steps.noise(8, 256, 256), rounds)

    sample = partial(texjax.load_generator("texturenet").sample, shape=(512, 512))
    yield _race("samples of a generator, 512²", sample, keys, rounds)


def _race(work: str, function: Callable, inputs: Any, rounds: int) -> Row:
    each = list(inputs)
    peer = Peer("singly", lambda: [jax.block_until_ready(function(one)) for one in each])
    peer.run()
    batch = jax.vmap(function)
    return race_warm(f"Eight {work}", lambda: jax.block_until_ready(batch(inputs)), peer, rounds)

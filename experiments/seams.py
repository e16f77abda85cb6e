"""Make the comparison of `patch`'s two presets, from the same seed.

python experiments/seams.py docs/seams.jpg
"""

import sys

import jax
import numpy as np

import texjax

SHAPE, GAP = (512, 512), 8

stones = texjax.read_image(texjax.examples.path("stones"))
results = [
    texjax.synthesize(jax.random.key(0), stones, SHAPE, preset=preset)
    for preset in ("fast", "best")
]
padded = [np.pad(result, ((0, 0), (0, GAP), (0, 0)), constant_values=1) for result in results]
texjax.write_image(sys.argv[1], np.hstack(padded)[:, :-GAP])

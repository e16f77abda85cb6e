"""Make the README's picture: three examples, each above what `patch` grows from it.

python experiments/gallery.py docs/gallery.jpg
"""

import sys

import jax
import numpy as np

import texjax

NAMES = ("leaves", "bricks", "shingles")
HEIGHT, WIDTH, GAP = 448, 512, 12

columns = []
for name in NAMES:
    exemplar = texjax.read_image(texjax.examples.path(name))
    result = texjax.synthesize(jax.random.key(0), exemplar, (HEIGHT, WIDTH))
    column = np.ones((len(exemplar) + GAP + HEIGHT, WIDTH + GAP, 3))
    left = (WIDTH - exemplar.shape[1]) // 2
    column[: len(exemplar), left : left + exemplar.shape[1]] = exemplar
    column[-HEIGHT:, :WIDTH] = result
    columns.append(column)

tallest = max(map(len, columns))
padded = [np.pad(c, ((tallest - len(c), 0), (0, 0), (0, 0)), constant_values=1) for c in columns]
texjax.write_image(sys.argv[1], np.hstack(padded)[:, :-GAP])

"""Make the picture of the shipped generators: each exemplar above a sample, the small ones last.

python experiments/shipped.py docs/shipped.jpg
"""

import sys

import jax
import numpy as np

import texjax

SIDE, GAP = 384, 8


def column(name: str) -> np.ndarray:
    generator, page = texjax.load_generator(name), np.ones((288 + GAP + SIDE, SIDE + GAP, 3))
    exemplar = generator.exemplar[:288, :288]
    page[: len(exemplar), : exemplar.shape[1]] = exemplar
    page[-SIDE:, :SIDE] = generator.sample(jax.random.key(0), (SIDE, SIDE))
    return page


rows = [
    np.hstack([*map(column, names)])
    for names in (texjax.examples.GENERATORS, texjax.examples.SMALL_GENERATORS)
]
rows[1] = np.pad(
    rows[1], ((GAP, 0), (0, rows[0].shape[1] - rows[1].shape[1]), (0, 0)), constant_values=1
)
texjax.write_image(sys.argv[1], np.vstack(rows)[:, :-GAP])

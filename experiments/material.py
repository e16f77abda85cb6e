"""Make the picture of a material: its maps, each above a tile from it, laid one and a half times.

python experiments/material.py docs/material.jpg COLOUR NORMAL GLOSS

The manual's is ambientCG's Ice003 (CC0): `Ice03_col.jpg`, `Ice03_nm.jpg` and `Ice03_glossy.jpg` in
Debian's `supertuxkart-data`.
"""

import sys

import jax
import numpy as np

import texjax

SIDE, TILE, GAP = 256, 320, 12


def piece(path: str) -> np.ndarray:
    """The file tiles already, so only a part of it is used."""
    return np.asarray(
        jax.image.resize(texjax.read_image(path)[:640, :640], (SIDE, SIDE, 3), "cubic")
    ).clip(0, 1)


colour, normal, gloss = map(piece, sys.argv[2:])
material = texjax.Material(colour, {"normal": normal, "gloss": gloss[..., :1]})
made = texjax.synthesize(jax.random.key(0), material, (TILE, TILE), preset="best", tile=True)
sheet = np.ones((SIDE + GAP + 3 * TILE // 2, 3 * (3 * TILE // 2 + GAP) - GAP, 3))
pairs = zip((colour, *material.maps.values()), (made.colour, *made.maps.values()), strict=True)
for number, (given, tile) in enumerate(pairs):
    column = sheet[:, number * (3 * TILE // 2 + GAP) :][:, : 3 * TILE // 2]
    column[:SIDE, (column.shape[1] - SIDE) // 2 :][:, :SIDE] = given
    column[SIDE + GAP :] = np.pad(tile, ((0, TILE // 2), (0, TILE // 2), (0, 0)), "wrap")
texjax.write_image(sys.argv[1], sheet)

"""Make the picture of a material: its colour and normals, each above the tile grown from them.

python experiments/material.py docs/material.jpg COLOUR NORMAL

The manual's is the source of the example `bricks`: `3td_BrickOldRound_01.jpg` and its `_NRM.png`.
"""

import sys

import jax
import numpy as np

import texjax

SIDE, TILE, SHOWN, GAP = 288, 384, 576, 12

# The files tile already, so only a part of each is used.
parts = (texjax.read_image(path)[:468, :468] for path in sys.argv[2:])
colour, normal = (jax.image.resize(part, (SIDE, SIDE, 3), "cubic").clip(0, 1) for part in parts)
material = texjax.Material(colour, {"normal": normal})
made = texjax.synthesize(jax.random.key(0), material, (TILE, TILE), tile=True)

sheet = np.ones((SIDE + GAP + SHOWN, 2 * SHOWN + GAP, 3))
for left, given, tile in (0, colour, made.colour), (SHOWN + GAP, normal, made.maps["normal"]):
    column = sheet[:, left : left + SHOWN]
    column[:SIDE, (SHOWN - SIDE) // 2 :][:, :SIDE] = given
    column[-SHOWN:] = np.tile(tile, (2, 2, 1))[:SHOWN, :SHOWN]
texjax.write_image(sys.argv[1], sheet)

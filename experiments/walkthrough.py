"""Make the walk-through's picture: an angled photo, each step from it, the tile and its maps.

python experiments/walkthrough.py docs/walkthrough.jpg

The photo is rendered from the examples, so that its wall's true shape is known: 3 wide by 2 high.
"""

import sys

import jax
import numpy as np
from PIL import Image, ImageDraw
from scipy import ndimage
from scipy.spatial.transform import Rotation

import texjax

KEY, PHOTO, WALL, GAP = jax.random.key(0), (480, 640), (340, 510), 8


def grown(name: str, shape: tuple[int, int]) -> np.ndarray:
    exemplar = texjax.read_image(texjax.examples.path(name))
    return np.asarray(texjax.synthesize(KEY, exemplar, shape, scale=0.75))


def photograph() -> tuple[np.ndarray, np.ndarray]:
    """A wall under a lamp, with leaves around it, and the wall's corners."""
    (height, width), focal = WALL, 28 / np.hypot(36, 24) * np.hypot(*PHOTO)
    camera = np.array([[focal, 0, PHOTO[1] / 2], [0, focal, PHOTO[0] / 2], [0, 0, 1]])
    pose = Rotation.from_euler("xyz", (-16, -34, 8), degrees=True).as_matrix()
    pose[:, 2] = 30, -10, 640
    homography = camera @ pose @ [[1, 0, -width / 2], [0, 1, -height / 2], [0, 0, 1]]
    y, x = np.indices(PHOTO) + 0.5
    u, v, w = np.tensordot(np.linalg.inv(homography), [x, y, np.ones_like(x)], 1)
    wall = np.pad(grown("bricks", WALL), ((0, 0), (0, 0), (0, 1)), constant_values=1)
    places = [v / w - 0.5, u / w - 0.5]
    seen = np.dstack([ndimage.map_coordinates(p, places) for p in np.moveaxis(wall, -1, 0)])
    around = np.pad(grown("leaves", (480, 512)), ((0, 0), (64, 64), (0, 0)), "reflect")
    lamp = 0.55 + 0.9 * np.exp(-((y - 170) ** 2 + (x - 250) ** 2) / 130**2)
    corners = homography @ [[0, width, width, 0], [0, 0, height, height], [1, 1, 1, 1]]
    photo = lamp[..., None] * (seen[..., :3] + (1 - seen[..., 3:]) * around)
    return photo.clip(0, 1), (corners[:2] / corners[2]).T


photo, corners = photograph()
corners = np.rint(corners + 3 * np.sign(corners.mean(0) - corners))  # just inside, as one would
straight = texjax.rectify(photo, corners)
even = texjax.even_light(straight)
tile, maps = texjax.make_material(KEY, even, (384, 384))
print("--corners", *(f"{x:g},{y:g}" for x, y in corners), f"gives {even.shape[1]}x{len(even)}")

marked, *steps, laid = (
    Image.fromarray(np.uint8(255 * np.clip(each, 0, 1)))
    for each in (photo, straight, even, np.tile(tile, (2, 2, 1))[:600])
)
shown = (np.broadcast_to(maps[name], tile.shape) for name in ("height", "normal", "occlusion"))
column = np.uint8(255 * np.vstack([each[:200, :240] for each in shown]))
ImageDraw.Draw(marked).polygon([*map(tuple, corners)], outline="yellow", width=2)
laid = Image.fromarray(np.hstack([laid, np.full((600, GAP, 3), 255, np.uint8), column]))
sheet = Image.new(
    "RGB", (marked.width + GAP + steps[0].width, 2 * len(even) + 2 * GAP + 600), "white"
)
sheet.paste(marked, (0, len(even) + GAP // 2 - marked.height // 2))
for number, step in enumerate(steps):
    sheet.paste(step, (marked.width + GAP, number * (step.height + GAP)))
sheet.paste(laid, ((sheet.width - laid.width) // 2, sheet.height - laid.height))
sheet.save(sys.argv[1], quality=85)

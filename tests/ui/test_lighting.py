"""The surface that the lit preview is given, from each kind of map."""

import re

import numpy as np
import pytest

import texjax
from tests.pictures import smooth_map
from texjax.ui.results import ROUTE, ServedFiles, lit_figure

HEIGHT = smooth_map((64, 64), sigma=4)
DOWN, ACROSS = np.gradient(8 * HEIGHT[..., 0])
RIGHTWARD, DOWNWARD, OUTWARD = (
    np.stack([-ACROSS, -DOWN, np.ones_like(DOWN)]) / np.sqrt(4 * (1 + ACROSS**2 + DOWN**2))[None]
    + 0.5
)


def surface(folder, name, picture):
    paths = [folder / "texture.png", folder / f"texture-{name}.png"]
    for path, pixels in zip(paths, (HEIGHT, picture), strict=True):
        texjax.write_image(path, pixels)
    html = lit_figure(files := ServedFiles(folder), paths, (False, False))
    return texjax.read_image(files.served / re.findall(f'surface="{ROUTE}/(.*?)"', html)[0])


@pytest.mark.parametrize(
    ("name", "planes"),
    [
        ("opengl", [RIGHTWARD, 1 - DOWNWARD, OUTWARD]),
        ("directx", [RIGHTWARD, DOWNWARD, OUTWARD]),
        ("dxt5nm", [0 * DOWN + 1, 1 - DOWNWARD, 0 * DOWN + 1, RIGHTWARD]),
        ("rock_Displacement", [HEIGHT]),
    ],
)
def test_a_slope_faces_the_same_way_whichever_map_gives_it(tmp_path, name, planes):
    x, y, _ = np.moveaxis(surface(tmp_path, name, np.dstack(planes)), -1, 0)
    assert np.corrcoef(x.ravel(), RIGHTWARD.ravel())[0, 1] > 0.95
    assert np.corrcoef(y.ravel(), DOWNWARD.ravel())[0, 1] > 0.95


@pytest.mark.parametrize(
    ("name", "planes"),
    [
        ("rock_Roughness", [HEIGHT]),
        ("rough_rock_gloss", [1 - HEIGHT]),
        ("rock_arm_2k", [0 * HEIGHT + 1, HEIGHT, 0 * HEIGHT]),
    ],
)
def test_roughness_is_read_from_its_own_map_from_gloss_or_from_a_packed_one(tmp_path, name, planes):
    found = surface(tmp_path, name, np.dstack(planes))[..., 2:]
    np.testing.assert_allclose(found, HEIGHT, atol=1 / 255)

import numpy as np
import pytest
from scipy import ndimage
from scipy.spatial.transform import Rotation

import texjax
from tests.pictures import example, smooth_map

PHOTO = 450, 600
SQUARE = [(10, 10), (90, 10), (90, 90), (10, 90)]


def photograph(texture, angles, lens):
    """A pinhole camera's view of a flat picture, and where its corners are in that."""
    height, width = texture.shape[:2]
    focal = lens / np.hypot(36, 24) * np.hypot(*PHOTO)
    camera = np.array([[focal, 0, PHOTO[1] / 2], [0, focal, PHOTO[0] / 2], [0, 0, 1]])
    pose = Rotation.from_euler("xyz", angles, degrees=True).as_matrix()
    pose[:, 2] = [10, -5, focal * max(height, width) / 260]
    homography = camera @ pose @ [[1, 0, -width / 2], [0, 1, -height / 2], [0, 0, 1]]
    y, x = np.indices(PHOTO) + 0.5
    u, v, w = np.tensordot(np.linalg.inv(homography), [x, y, np.ones_like(x)], 1)
    planes = np.moveaxis(texture, -1, 0)
    places = [v / w - 0.5, u / w - 0.5]
    photo = np.dstack([ndimage.map_coordinates(p, places, order=1, mode="nearest") for p in planes])
    corners = homography @ [[0, width, width, 0], [0, 0, height, height], [1, 1, 1, 1]]
    return photo, (corners[:2] / corners[2]).T


@pytest.mark.parametrize(
    ("angles", "lens", "told"),
    [
        ((30, 35, 5), 26, None),
        ((-40, 20, -20), 60, None),
        ((25, -30, 80), 16, None),
        ((0, 0, 30), 50, None),
        ((45, 0, 0), 28, None),  # two sides are parallel, and the lens is a phone's
        ((0, 50, 0), 70, 70),
    ],
)
def test_a_photo_at_an_angle_gives_the_texture_at_its_true_proportions(angles, lens, told):
    texture = ndimage.gaussian_filter(example("leaves")[:160, :256], (2, 2, 0))
    result = texjax.rectify(*photograph(texture, angles, lens), focal_length=told)
    assert result.shape[1] / len(result) == pytest.approx(1.6, rel=0.02)
    zoom = *np.divide(texture.shape, result.shape)[:2], 1
    back = ndimage.zoom(result, zoom, order=1, grid_mode=True, mode="nearest")
    assert abs(back - texture).mean() < 0.005


def test_corners_that_are_a_pixel_off_give_nearly_the_same_proportions():
    random = np.random.default_rng(0)
    for angles in (35, 0, 0), (30, 25, 10), (3, 2, 0):
        photo, corners = photograph(np.zeros((160, 256, 1), np.float32), angles, 26)
        for _ in range(3):
            height, width, _ = texjax.rectify(photo, corners + random.uniform(-1, 1, (4, 2))).shape
            assert width / height == pytest.approx(1.6, rel=0.06)


def test_an_upright_rectangle_is_an_exact_crop_of_the_colour_and_of_a_finer_map():
    colour, height = example("leaves")[:100, :120], 120 + 30 * smooth_map((200, 240))
    corners = [(10, 20), (90, 20), (90, 70), (10, 70)]
    cut, maps = texjax.rectify(texjax.Material(colour, {"height": height}), corners)
    np.testing.assert_array_equal(cut, colour[20:70, 10:90])
    np.testing.assert_array_equal(maps["height"], height[40:140, 20:180])


@pytest.mark.parametrize("up", [1, -1], ids=["OpenGL", "DirectX"])
def test_normals_turn_with_the_picture_and_a_mask_keeps_its_values(up):
    def normals_of(height):
        down, right = np.gradient(12 * height[..., 0])
        vectors = np.dstack([-right, up * down, np.ones_like(down)])
        return np.float32(vectors / np.linalg.norm(vectors, axis=-1, keepdims=True) / 2 + 0.5)

    height = smooth_map((160, 160), 4)
    maps = {"normal": normals_of(height), "metal": np.float32(height > 0.5)}
    corners = [(70, 10), (150, 70), (90, 150), (10, 90)]
    height, maps = texjax.rectify(texjax.Material(height, maps), corners)
    assert abs(maps["normal"] - normals_of(height))[2:-2, 2:-2].mean() < 0.003
    assert set(np.unique(maps["metal"])) == {0, 1}


def test_fine_stripes_that_are_much_reduced_turn_grey_and_do_not_alias():
    stripes = np.float32(np.indices((200, 400, 1))[1] % 2)
    result = texjax.rectify(stripes, [(170, 10), (230, 10), (395, 190), (5, 190)])
    assert result[-10:].std() < 0.1 < result[:10].std()


def test_a_hidden_colour_is_not_mixed_into_what_shows():
    picture = np.float32(np.where(np.indices((100, 100, 1))[1] < 50, [0.2, 1], [1, 0]))
    result = texjax.rectify(picture, [(20, 5), (95, 20), (80, 95), (5, 80)])
    np.testing.assert_allclose(result[result[..., 1] >= 0.5, 0], 0.2, atol=1e-4)


@pytest.mark.parametrize(
    ("corners", "message"),
    [
        ([SQUARE[n] for n in (0, 1, 3, 2)], "cross. Swap the bottom right corner, 10,90, with the"),
        ([SQUARE[n] for n in (0, 3, 2, 1)], "anticlockwise"),
        ([(10, 10), (120, 10), *SQUARE[2:]], "top right corner, 120,10, is outside the image"),
        ([*SQUARE[:3], (-2, 90)], "bottom left corner, -2,90, is outside"),
        ([(70, 70), *SQUARE[1:]], "top left corner, 70,70, is in line with its neighbours, or in"),
        ([(50, 50), *SQUARE[1:]], "top left corner, 50,50, is in line"),
        ([SQUARE[1], *SQUARE[1:]], "same place"),
        (SQUARE[:3], "four"),
        ([(np.nan, 1), *SQUARE[1:]], "four"),
    ],
)
def test_corners_that_cross_or_leave_the_photo_are_refused_by_name(corners, message):
    with pytest.raises(texjax.InputError, match=message):
        texjax.rectify(np.zeros((100, 100, 3)), corners)

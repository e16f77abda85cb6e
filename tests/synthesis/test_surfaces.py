"""From one photo to a material, and from that to an engine's files."""

import io
from functools import partial
from pathlib import Path

import jax
import numpy as np
import pygltflib
import pytest
from PIL import Image

import texjax
from tests import quick
from tests.cli.in_process import run
from tests.pictures import example, floor, seam, smooth_map

KEY, SHAPE = jax.random.key(0), (256, 320)
BRICKS = floor(32, 64, 0.5).clip(0, 1)
JOINTS = BRICKS.mean(-1) < 0.4
HEIGHT = smooth_map((256, 256), sigma=4)
MADE = ["height", "normal", "roughness", "occlusion"]


@pytest.fixture(autouse=True)
def _in_a_folder_with_a_photo(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    texjax.write_image("wall.png", BRICKS)


def correlation(first, second):
    return np.corrcoef(np.ravel(first), np.ravel(second))[0, 1]


def normals_of(height, green=1):
    down, across = np.gradient(12 * height[..., 0])
    vectors = np.dstack([-across, green * down, np.ones_like(down)])
    return np.float32(vectors / np.linalg.norm(vectors, axis=-1, keepdims=True) / 2 + 0.5)


@pytest.mark.parametrize("photo", [BRICKS, 1 - BRICKS], ids=["dark joints", "light mortar"])
def test_joints_are_low_and_occluded_whether_they_are_dark_or_light(photo):
    maps = texjax.estimate_maps(photo).maps
    assert list(maps) == MADE
    for name, gap in ("height", 0.25), ("occlusion", 0.15):
        assert maps[name][JOINTS].mean() < maps[name][~JOINTS].mean() - gap


def test_the_controls_set_the_depth_the_roughness_and_the_way_up():
    usual = texjax.estimate_maps(BRICKS).maps
    flat = texjax.estimate_maps(BRICKS, depth=0, roughness=0.2, invert_height=True).maps
    np.testing.assert_allclose(flat["height"], 1 - usual["height"], atol=1e-6)
    np.testing.assert_allclose(flat["normal"][..., :2], 0.5, atol=1e-6)
    assert [flat["roughness"].mean(), usual["roughness"].mean()] == pytest.approx([0.2, 0.7], 0.05)


def test_a_flat_colour_is_a_flat_surface():
    maps = texjax.estimate_maps(0 * BRICKS + 0.3).maps
    assert all(np.ptp(each, axis=(0, 1)).max() < 1e-3 for each in maps.values())


@pytest.mark.parametrize("photo", [BRICKS, example("leaves")[:256, :256]], ids=["laid", "quilted"])
def test_maps_are_aligned_and_tile_and_normals_are_the_heights_gradient(photo):
    colour, maps = quick.make_material(KEY, photo, SHAPE)
    height, vectors = np.asarray(maps["height"][..., 0]), 2 * np.asarray(maps["normal"]) - 1
    assert correlation(colour.mean(-1), height) > 0.6
    assert max(seam(each) / max(seam(colour), 1) for each in maps.values()) < 1.5
    np.testing.assert_allclose(np.linalg.norm(vectors, axis=-1), 1, atol=1e-4)
    for channel, axis, sign in (0, 1, -1), (1, 0, 1):
        slope = np.roll(height, -1, axis) - np.roll(height, 1, axis)
        assert correlation(vectors[..., channel] / vectors[..., 2], sign * slope) > 0.9999


def test_maps_that_are_given_are_kept_and_the_others_follow_from_them():
    given = {"oak_gloss.png": HEIGHT, "oak_nor_dx.png": normals_of(HEIGHT, -1), "oak_spec": HEIGHT}
    maps = texjax.estimate_maps(texjax.Material(BRICKS, given)).maps
    assert list(maps) == [*MADE, "oak_spec"]
    np.testing.assert_allclose(maps["roughness"], 1 - HEIGHT, atol=1e-6)
    np.testing.assert_allclose(maps["normal"], normals_of(HEIGHT), atol=1e-4)
    assert correlation(maps["height"], HEIGHT) > 0.9


def test_estimates_in_a_batch_are_the_eager_ones():
    photos = np.stack([BRICKS, 1 - BRICKS])
    batch = jax.jit(jax.vmap(texjax.estimate_maps))(photos).maps
    for name, each in texjax.estimate_maps(photos[1]).maps.items():
        np.testing.assert_allclose(batch[name][1], each, atol=1e-3)
    shapes = jax.eval_shape(jax.vmap(partial(quick.make_material, KEY, shape=SHAPE)), photos)
    assert shapes.maps["normal"].shape == (2, *SHAPE, 3)


def test_a_folder_has_the_names_that_engines_know_and_either_kind_of_normals():
    for flags in "-o gl/", "-o dx/ --directx":
        run(f"material wall.png --size 320x256 {flags}")
    names = [f"wall_{end}.png" for end in ("ao", "basecolor", "height", "normal", "roughness")]
    assert sorted(path.name for path in Path("gl").glob("[!.]*")) == names
    with Image.open("gl/wall_height.png") as height:
        assert height.mode == "I;16"
        assert len(np.unique(height)) > 256
    up, down = (texjax.read_image(f"{folder}/wall_normal.png") for folder in ("gl", "dx"))
    np.testing.assert_allclose(down, abs(np.float32([[[0, 1, 0]]]) - up), atol=1.1 / 255)


@pytest.mark.parametrize("metal", [False, True])
def test_a_second_reader_finds_in_a_glb_what_the_specification_asks(metal):
    material = texjax.estimate_maps(texjax.Material(BRICKS, {"metal": HEIGHT} if metal else {}))
    assert texjax.write_material("wall.glb", material) == ["wall.glb"]
    model, maps = pygltflib.GLTF2().load("wall.glb"), material.maps

    def pixels(use):
        texture = model.textures[use.index]
        sampler, view = model.samplers[texture.sampler], model.images[texture.source].bufferView
        assert sampler.wrapS == sampler.wrapT == pygltflib.REPEAT
        data = model.binary_blob()[model.bufferViews[view].byteOffset :]
        return np.float32(Image.open(io.BytesIO(data))) / 255

    (surface,), near = model.materials, partial(np.testing.assert_allclose, atol=0.6 / 255)
    finish = surface.pbrMetallicRoughness
    near(pixels(finish.baseColorTexture), BRICKS)
    near(pixels(surface.normalTexture), maps["normal"])
    near(pixels(surface.occlusionTexture)[..., :1], maps["occlusion"])
    near(pixels(finish.metallicRoughnessTexture)[..., 1:2], maps["roughness"])
    near(pixels(finish.metallicRoughnessTexture)[..., 2:] * finish.metallicFactor, metal * HEIGHT)
    assert model.accessors[model.meshes[0].primitives[0].attributes.TANGENT].type == "VEC4"


def test_a_failure_leaves_no_part_of_a_material(monkeypatch):
    from texjax.io.output_files import OutputFiles

    def write(self, path, *rest, original=OutputFiles.write_file):
        if "roughness" in path:
            raise OSError(28, "No space left on device")
        original(self, path, *rest)

    monkeypatch.setattr(OutputFiles, "write_file", write)
    with pytest.raises(texjax.InputError, match="No space left"):
        texjax.write_material("out/wall", texjax.estimate_maps(BRICKS))
    assert list(Path("out").iterdir()) == []


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("-o a.png", "Give a folder, as in -o a/"),
        ("-o a.glb --directx", "For DirectX's, give a folder"),
        ("-o a.glb --roughness 2", "the roughness must be a number from 0 to 1"),
        ("-o a.glb --method gram", "can't carry maps"),
        ("stones -o a.glb", "two and a mask"),
    ],
)
def test_a_mistake_is_refused_with_its_remedy(flags, message):
    with pytest.raises(texjax.InputError, match=message):
        run(f"material wall.png {flags}")

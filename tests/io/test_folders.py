from pathlib import Path

import pytest

import texjax
from texjax.io.folders import find_materials

# Each line is one material, and starts with what decides where it is copied from.
DOWNLOADS = """
Bricks076_1K-JPG_Color.jpg Bricks076_1K-JPG_AmbientOcclusion.jpg Bricks076_1K-JPG_NormalGL.jpg Bricks076_1K-JPG_NormalDX.jpg Bricks076_1K-JPG_Roughness.jpg
rough_wood_diff_2k.jpg rough_wood_nor_gl_2k.exr rough_wood_rough_2k.exr rough_wood_arm_2k.png rough_wood_disp_2k.png
rough_wood_diff_4k.jpg rough_wood_nor_dx_4k.png
mud_02_diff_1k.png mud_02_rough_ao_1k.png
mud_03_diff_1k.png mud_03_spec_1k.png
ROCK_BASECOLOR.PNG rock_normal.png Rock_Metallic.TGA
tile_Base_Color.png tile_Normal_OpenGL.png tile_Ambient_Occlusion.png
Ground_COL_VAR1_3K.jpg Ground_COL_VAR2_3K.jpg Ground_NRM_3K.jpg Ground_DISP16_3K.tif
wall.png wall-normal.png wall_height.png
sand_color_1.png sand_normal_1.png
sand_color_2.png sand_normal_2.png
slate_rough.png slate_nrm.png
albedo.png normal.png
T_Brick_D.tga T_Brick_N.tga t_brick_r.tga T_Brick_H.tga
plank_c.png plank_d.png plank_s.png
tile_a.png
tile_b.png
tile_c.png
tile_d.png
terracotta.png
IMG_0001.HEIC
scratched_metal.jpg
"""  # noqa: E501
OTHERS = "Bricks076.png Bricks076_PREVIEW.jpg Bricks076.mtlx notes.txt .DS_Store ._wall.png"


def touch(folder, names):
    for name in names.split():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).touch()


def test_materials_are_found_by_the_usual_suffixes_in_any_case(tmp_path):
    touch(tmp_path, DOWNLOADS + OTHERS)
    found = find_materials([tmp_path], tmp_path / "out")
    assert {Path(m.colour).name: {Path(name).name for name in m.maps} for m in found} == {
        colour: set(maps) for colour, *maps in map(str.split, DOWNLOADS.strip().splitlines())
    }


def test_subfolders_are_searched_but_not_hidden_ones_or_the_results(tmp_path):
    touch(tmp_path, "a/x_Color.png a/b/x_Normal.png out/a/x_Color.png .git/y.png __MACOSX/z.png")
    found = find_materials([tmp_path], tmp_path / "out")
    assert [(m.subfolder, m.maps) for m in found] == [(Path("a"), ()), (Path("a/b"), ())]


def test_an_empty_folder_and_results_in_place_of_their_inputs_are_refused(tmp_path):
    with pytest.raises(texjax.InputError, match="no pictures in"):
        find_materials([tmp_path], "out")
    touch(tmp_path, "a.png")
    for source in tmp_path, tmp_path / "a.png":
        with pytest.raises(texjax.InputError, match="would replace them"):
            find_materials([source], tmp_path)


def test_a_link_to_a_folder_is_followed_and_one_that_loops_is_named(tmp_path, caplog):
    touch(tmp_path, "in/a.png other/b.png")
    links = {"in/more": "../other", "other/back": "../in", "in/up": "..", "in/self": "self"}
    for name, target in links.items():
        (tmp_path / name).symlink_to(target)
    found = find_materials([tmp_path / "in"], tmp_path / "out")
    assert [m.subfolder / Path(m.colour).name for m in found] == [Path("a.png"), Path("more/b.png")]
    assert sorted(record.args[0].name for record in caplog.records) == ["back", "self", "up"]

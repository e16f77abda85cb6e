"""A folder in and a folder out, and the flags that choose a part of a photo."""

from pathlib import Path

import jax
import numpy as np
import pytest
import tifffile
from PIL import ExifTags, Image

import texjax
from tests.cli.in_process import run
from tests.end_to_end import quick_compiling, without_flow  # noqa: F401
from tests.pictures import example, smooth_map
from tests.retouching.test_perspective import photograph
from texjax.io.output_files import RECEIPTS

KEY, LEAVES = jax.random.key(0), example("leaves")


@pytest.fixture(autouse=True)
def _in_a_folder_with_photos(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("in/wood").mkdir(parents=True)
    texjax.write_image("in/leaves.jpg", LEAVES)
    texjax.write_image("in/wood/oak_diff_1k.png", LEAVES[::-1])
    texjax.write_image("in/wood/oak_DISP_1k.tif", smooth_map((288, 288)), bits=16)


def written(folder):
    files = (p for p in Path(folder).rglob("*") if p.is_file() and p.parent.name != RECEIPTS)
    return sorted(str(path.relative_to(folder)) for path in files)


def test_each_picture_and_material_keeps_its_name_and_a_bad_file_stops_no_other(capsys):
    for name in written("in"):  # A small exemplar has the fewest programs to compile.
        pixels, bits, _ = texjax.read_picture(path := Path("in", name))
        texjax.write_image(path, pixels[:24, :24], bits=bits)
    Path("in/broken.png").write_bytes(Path("in/wood/oak_diff_1k.png").read_bytes()[:999])
    with pytest.raises(texjax.InputError, match="1 of 3 failed, and 2 are done"):
        run("synth in -o out/ --size 70x50 --preset fast")
    out, err = capsys.readouterr()
    assert "error: in/broken.png is cut short" in err
    assert written("out") == ["leaves.jpg", "wood/oak_DISP_1k.tif", "wood/oak_diff_1k.png"]
    assert sorted(out.split()) == [f"out/{name}" for name in written("out")]

    oak = "in/wood/oak_diff_1k.png --maps in/wood/oak_DISP_1k.tif"
    run(f"synth {oak} -o alone.tif --size 70x50 --preset fast")
    for one, other in ("alone", "diff_1k.png"), ("alone-oak_DISP_1k", "DISP_1k.tif"):
        alone, among = map(texjax.read_picture, (f"{one}.tif", f"out/wood/oak_{other}"))
        np.testing.assert_array_equal(alone.pixels, among.pixels)
        assert alone.bits == among.bits


@pytest.mark.parametrize("threads", [1, 3])
def test_one_call_does_a_folder_and_no_result_replaces_another(threads):
    def mirror(key, subject):
        return jax.tree.map(lambda image: image[:, ::-1], subject)

    Image.open("in/leaves.jpg").save("in/moss.gif")
    texjax.write_image("in/moss.png", LEAVES)
    outcomes = texjax.process_folder(mirror, KEY, "in", "in/out", threads=threads)
    (clash,) = (each for each in outcomes.values() if isinstance(each, texjax.InputError))
    assert "would both give in/out/moss.png" in str(clash)
    colour, height = outcomes["in/wood/oak_diff_1k.png"]
    np.testing.assert_array_equal(texjax.read_image(colour), LEAVES[::-1, ::-1])
    assert texjax.read_picture(height).bits == 16
    assert texjax.process_folder(mirror, KEY, ["in"], "in/out").keys() == outcomes.keys()


@pytest.fixture
def unchanged(monkeypatch):
    """The retouching commands give back their photos, which are listed."""
    photos = []

    def same(key, photo, **_):
        photos.append(photo)
        return photo

    for name in "seamless", "inpaint", "extend":
        monkeypatch.setattr(texjax, name, same)
    return photos


def test_a_folder_run_replaces_only_its_own_files_and_goes_on_where_it_stopped(unchanged):
    Path("out/wood").mkdir(parents=True)
    (mine := Path("out/wood/oak_DISP_1k.tif")).write_text("mine")
    with pytest.raises(texjax.InputError, match=r"oak_DISP_1k\.tif is not .* --overwrite"):
        run("seamless in -o out/")
    assert (unchanged, written("out"), mine.read_text()) == ([], ["wood/" + mine.name], "mine")

    def made(line):
        unchanged.clear()
        run(f"seamless in -o out/ {line}")
        return len(unchanged)

    assert [made("--overwrite"), made("")] == [2, 0]
    mine.unlink()
    assert [made(""), made("--seed 1"), made("--seed 1")] == [1, 2, 0]
    texjax.write_image("out/leaves.jpg", 1 - LEAVES)  # The user has painted on it.
    with pytest.raises(texjax.InputError, match=r"leaves\.jpg is not as texjax left it"):
        made("")


def test_a_receipt_of_version_1_is_known(unchanged):
    Path("out", RECEIPTS).mkdir(parents=True)
    Path("out/leaves.jpg").write_text("made")
    Path(
        "out", RECEIPTS, "v1-cc81c2d3f23497cc5f90ab81bbb8a1862380111e486a8052a26a828d676d04e3"
    ).touch()
    run("seamless in/leaves.jpg -o out/")
    assert texjax.read_image("out/leaves.jpg").shape == LEAVES.shape


def test_a_jpeg_map_is_written_without_loss_and_a_link_that_loops_stops_no_other(unchanged, capsys):
    texjax.write_image("in/leaves_r.jpg", LEAVES[..., :1])
    Path("in/loop.png").symlink_to("loop.png")
    with pytest.raises(texjax.InputError, match="1 of 3 failed"):
        run("seamless in -o out/")
    assert "can't read in/loop.png" in capsys.readouterr().err
    assert written("out")[:2] == ["leaves.jpg", "leaves_r.png"]
    np.testing.assert_array_equal(*map(texjax.read_image, ("in/leaves_r.jpg", "out/leaves_r.png")))


@pytest.mark.parametrize(
    ("line", "pixel"),
    [
        ("inpaint", (0, 0)),
        ("seamless --crop 10,20,50,50", (-10, -20)),
        ("extend --size 99 --at 3,4", (3, 4)),
    ],
)
def test_a_retouched_geotiff_keeps_its_place_on_earth(line, pixel, unchanged):
    heights = np.int16(900 * LEAVES[:80, :80, 0])
    heights[0, 0] = -9999 if line == "inpaint" else 0
    tags = [(33550, "d", 3, (30, 30, 0)), (33922, "d", 6, (0, 0, 0, 5e5, 4e6, 0))]
    tags += [(34735, "H", 4, (1, 1, 0, 0)), (34737, "s", 0, "WGS 84|"), (42113, "s", 0, "-9999")]
    tifffile.imwrite("dem.tif", heights, extratags=tags)
    run(f"{line} dem.tif -o out.tif")
    with tifffile.TiffFile("out.tif") as tiff:
        kept = {code: tiff.pages.first.tags.valueof(code) for code, *_ in tags}
    assert kept == {code: value for code, *_, value in tags} | {33922: (*pixel, 0, 5e5, 4e6, 0)}
    if line == "inpaint":
        assert np.isnan(unchanged[0][0, 0])
        np.testing.assert_array_equal(tifffile.imread("out.tif"), heights, strict=True)


def test_a_photos_place_is_kept_only_by_its_flag(unchanged):
    exif = Image.Exif()
    exif[ExifTags.IFD.GPSInfo] = {1: "N"}
    Image.open("in/leaves.jpg").save("photo.jpg", exif=exif)
    for line in "seamless", "extend --size 300", "inpaint --mask in/leaves.jpg":
        for flag in "", "--keep-location":
            run(f"{line} photo.jpg -o out.jpg {flag}")
            with Image.open("out.jpg") as result:
                assert (ExifTags.IFD.GPSInfo in result.getexif()) == bool(flag)


@pytest.fixture
def given(monkeypatch):
    """What a command hands to the library, which then does nothing."""
    calls = []

    def record(label, make, seed, subject, outputs, request=None, **_):
        calls.append((subject, request))

    monkeypatch.setattr("texjax.cli.files.write_results", record)
    return calls


def test_a_label_map_goes_to_the_library_and_gives_the_result_its_proportions(given):
    texjax.write_image("from.jpg", np.float32(np.indices((288, 288, 1))[1] > 144))
    texjax.write_image("to.png", wanted := np.indices((20, 80, 1))[0] // 10 * 1.0)
    run("synth leaves -o out.png --labels from.jpg to.png")
    run("synth leaves -o out.png")
    (_, labelled), (_, plain) = given
    assert (labelled.shape, plain.shape) == ((256, 1024), (512, 512))
    source, target, *_ = labelled.options.guides.labels
    assert source[0, 0] == target[0, 0] != source[0, -1] == target[-1, 0]
    np.testing.assert_array_equal(target == target[-1, 0], wanted[..., 0])


def test_a_blend_says_that_it_is_one(given, capsys):
    run("synth in/leaves.jpg bricks -o out.png")
    assert "one blend of 2 exemplars" in capsys.readouterr().err


@pytest.mark.parametrize("command", ["synth", "seamless", "extend --size 400"])
def test_a_crop_cuts_the_maps_too(command, given):
    run(f"{command} leaves --maps in/wood/oak_diff_1k.png --crop 10,20,100,60 -o out.png")
    ((colour, maps), _), part = given[0], np.s_[20:80, 10:110]
    np.testing.assert_array_equal(colour, LEAVES[part])
    np.testing.assert_array_equal(*maps.values(), LEAVES[::-1][part])


def test_corners_take_the_lens_from_the_photo_and_cut_a_guide_map_too(given):
    photo, corners = photograph(LEAVES[:160, :256], (0, 50, 0), 70)
    exif = Image.Exif()
    exif[ExifTags.IFD.Exif] = {ExifTags.Base.FocalLengthIn35mmFilm: 70}
    Image.fromarray(np.uint8(255 * photo)).save("photo.jpg", exif=exif)
    ramp = np.indices((160, 256, 1), np.float32)[1] / 255
    texjax.write_image("ramp.png", photograph(ramp, (0, 50, 0), 70)[0][::2, ::2])
    words = " ".join(f"{x:.1f},{y:.1f}" for x, y in corners)
    run(f"synth photo.jpg --corners {words} --tile-x --progression ramp.png ramp.png -o out.png")
    straight, request = given[0]
    assert straight.shape[1] / len(straight) == pytest.approx(1.6, rel=0.02)
    source = request.options.guides.progression[0]
    assert abs(source[..., 0] - np.linspace(0, 1, source.shape[1])).mean() < 0.01
    assert request.options.tile == "x"


def test_a_strength_or_a_radius_evens_the_light(given):
    run("seamless leaves --light-strength 50% --light-radius 0.05 -o out.png")
    np.testing.assert_array_equal(given[0][0], texjax.even_light(LEAVES, 0.5, 0.05))


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("synth in -o out.png", "in is a folder.*-o results/"),
        ("synth in -o in", "would replace them"),
        ("synth in --maps in/leaves.jpg -o out/", "each one's are found"),
        ("seamless leaves bricks -o out.png", "2 pictures.*-o results/"),
        ("synth leaves --crop 200,0,100,100 -o out.png", "leaves leaves, which is 288x288"),
        ("synth leaves --crop 1,2,3 -o out.png", "--crop takes X,Y,W,H"),
        ("synth leaves --corners 0,0 99,0 0,99 99,99 -o out.png", "corners cross"),
        ("synth leaves --corners -5,0 99,0 99,99 0,99 -o out.png", "top left corner, -5,0, is out"),
        ("synth leaves bricks --crop 0,0,99,99 -o out.png", "one exemplar"),
        ("synth leaves --tile-x --method gram -o out.png", "can't make a strip"),
        ("synth leaves --keep-colours --even-light -o out.png", "changes colours"),
        ("extend leaves --size 300x200 -o out.png", "288x288, which a result of 300x200 can't"),
        ("extend leaves --size 400 --at 200,0 -o out.png", "from 0,0 to 112,112"),
    ],
)
def test_a_mistake_is_named_and_nothing_is_written(line, message):
    before = written(".")
    with pytest.raises(texjax.InputError, match=message):
        run(line)
    assert written(".") == before

import resource
import signal
import subprocess
import sys
import tracemalloc
from pathlib import Path

import imagecodecs
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import HealthCheck, given, settings, strategies as st
from hypothesis.extra.numpy import arrays
from numpy.testing import assert_allclose, assert_array_equal
from PIL import Image, JpegImagePlugin

from texjax import Material
from texjax.errors import InputError
from texjax.io.files import whole_file
from texjax.io.image_reading import in_one_space, read_image, read_picture
from texjax.io.image_writing import check_output, deepest_bits, write_image

LINEAR_GREY = imagecodecs.cms_profile("gray", gamma=1.0)
LINEAR_RGB = imagecodecs.cms_profile(
    "rgb",
    whitepoint=[0.3127, 0.329, 1],
    primaries=[0.64, 0.33, 1, 0.3, 0.6, 1, 0.15, 0.06, 1],
    gamma=1.0,
)


@pytest.fixture(autouse=True)
def in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.mark.parametrize(
    ("name", "bits", "channels"),
    [
        ("a.png", 8, [1, 2, 3, 4]),
        ("a.PNG", 16, [1, 2, 3, 4]),
        ("a.tif", 8, [1, 2, 3, 4]),
        ("a.tiff", 16, [1, 2, 3, 4]),
        ("a.tga", 8, [1, 2, 3, 4]),
        ("a.bmp", 8, [1, 3]),
        ("a.webp", 8, [3, 4]),
    ],
)
@settings(
    derandomize=True,
    max_examples=25,
    deadline=None,
    suppress_health_check=[HealthCheck.function_scoped_fixture, HealthCheck.too_slow],
)
@given(data=st.data())
def test_lossless_formats_give_back_every_sample(name, bits, channels, data):
    shape = st.tuples(st.integers(1, 6), st.integers(1, 6), st.sampled_from(channels))
    image = data.draw(arrays(f"uint{bits}", shape)).astype(np.float32) / (2**bits - 1)
    image[0, 0, -1] = 0  # WebP leaves out an alpha channel that is all opaque.
    write_image(name, image, bits=bits)
    picture = read_picture(name)
    assert_array_equal(picture.pixels, image, strict=True)
    assert picture.bits == bits


def test_a_16_bit_png_may_be_larger_than_its_samples():
    noise = np.random.default_rng(0).random((5000, 1, 1))
    write_image("a.png", noise, bits=16)
    assert_allclose(read_image("a.png"), noise, atol=1e-5)


@pytest.mark.parametrize("dtype", [jnp.float32, jnp.float16, jnp.bfloat16])
@pytest.mark.parametrize(("bits", "quarter"), [(8, 64), (16, 16384)])
def test_jax_arrays_are_clipped_and_rounded(dtype, bits, quarter):
    write_image("a.png", jnp.asarray(np.array([[-1, 0.25, 2, np.inf]], dtype)), bits=bits)
    with Image.open("a.png") as written:
        assert np.asarray(written).tolist() == [[0, quarter, 2**bits - 1, 2**bits - 1]]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (("a.png", np.full((4, 4, 3), 200.0)), "Scale them"),
        (("a.png", Material(np.zeros((4, 4, 3)), {})), "from a material"),
        ((np.zeros((4, 4, 3)), "a.png"), "a path first"),
    ],
)
def test_what_is_no_picture_in_0_to_1_is_refused(arguments, message):
    with pytest.raises(InputError, match=message):
        write_image(*arguments)


def test_jpeg_keeps_its_colour_at_full_resolution_and_grey_as_grey():
    stripes = np.tile([[0.8, 0.2, 0.2], [0.2, 0.2, 0.8]], (16, 8, 1))
    write_image("a.jpg", stripes)
    assert_allclose(read_image("a.jpg"), stripes, atol=0.02)
    with Image.open("a.jpg") as written:
        assert JpegImagePlugin.get_sampling(written) == 0
    write_image("grey.jpeg", stripes[..., 0])
    assert read_image("grey.jpeg").shape == (16, 16, 1)


@pytest.mark.parametrize(
    ("name", "bits", "channels"),
    [
        *((name, bits, c) for name in ("a.png", "a.tif") for bits in (8, 16) for c in (1, 4)),
        ("a.jpg", 8, 1),
        ("a.jpg", 8, 3),
        ("a.webp", 8, 3),
    ],
)
def test_a_profile_is_embedded_and_the_values_left_alone(name, bits, channels):
    profile = LINEAR_GREY if channels == 1 else LINEAR_RGB
    write_image(name, np.full((4, 4, channels), 0.2), bits=bits, profile=profile)
    picture = read_picture(name)
    assert picture.profile == profile
    assert_allclose(picture.pixels, 0.2)


@pytest.mark.parametrize(
    ("name", "profile", "linear", "srgb"),
    [
        ("a.bmp", LINEAR_RGB, [51, 0, 255], [124, 0, 255]),
        ("a.tga", LINEAR_RGB, [51, 0, 255, 51], [124, 0, 255, 51]),
        ("a.tga", LINEAR_GREY, [51, 51], [124, 51]),
        ("a.webp", LINEAR_GREY, [51, 51], [124, 124, 124, 51]),
        ("a.png", LINEAR_GREY, [51, 0, 255], [124, 0, 255]),
        ("a.png", LINEAR_RGB, [51], [124]),
        ("a.bmp", LINEAR_RGB[:100], [51, 0, 255], [51, 0, 255]),
    ],
    ids=["BMP", "alpha", "grey", "WebP", "grey for RGB", "RGB for grey", "damaged"],
)
@pytest.mark.parametrize("size", [(1, 1), (3, 4)])
def test_a_profile_that_cannot_be_embedded_is_applied(name, profile, linear, srgb, size):
    write_image(name, np.tile(linear, (*size, 1)) / 255, profile=profile)
    picture = read_picture(name)
    assert_allclose(picture.pixels * 255, np.tile(srgb, (*size, 1)), atol=1.01)
    assert picture.profile is None


@pytest.mark.parametrize(
    ("name", "shape", "bits", "words"),
    [
        ("a.gif", (2, 2, 3), 8, ".png, .jpg, .jpeg, .tif, .tiff, .webp, .bmp, .tga"),
        ("a.png", (2, 2, 3), 12, "8 or 16"),
        ("a.webp", (2, 2, 3), 16, "WebP has only 8"),
        ("a.jpg", (2, 2, 4), 8, "transparency"),
        ("a.bmp", (2, 2, 2), 8, "transparency"),
        ("a.webp", (1, 16384, 3), 8, "16383"),
        ("a.jpg", (65501, 1, 3), 8, "65500"),
        ("a.tga", (1, 65536, 3), 8, "65535"),
        ("a.png", (3, 8, 8), 8, "(3, 8, 8)"),
        ("a.png", (1, 2, 2, 3), 8, "one image"),
        ("a.png", (0, 2, 3), 8, "(0, 2, 3)"),
        ("gone/a.png", (2, 2, 3), 8, "folder does not exist"),
    ],
)
def test_check_output_refuses_as_write_image_does(name, shape, bits, words):
    with pytest.raises(InputError) as early:
        check_output(name, shape, bits=bits)
    with pytest.raises(InputError) as late:
        write_image(name, np.zeros(shape), bits=bits)
    assert str(early.value) == str(late.value)
    assert name in str(early.value)
    assert words in str(early.value)
    assert list(Path().iterdir()) == []


@pytest.mark.parametrize(("name", "side"), [("a.webp", 16383), ("a.jpg", 65500), ("a.tga", 65535)])
def test_the_longest_side_that_is_allowed_can_be_written(name, side):
    write_image(name, np.zeros((1, side, 3)))
    assert read_image(name).shape == (1, side, 3)


@pytest.mark.parametrize(
    ("image", "words"),
    [(np.uint8([[0, 255]]), "divide by 255"), (np.float32([[0, np.nan]]), "NaN")],
)
def test_bad_values_are_refused_and_the_old_file_stays(image, words):
    Path("a.png").write_bytes(b"old")
    with pytest.raises(InputError, match=words):
        write_image("a.png", image)
    assert [file.read_bytes() for file in Path().iterdir()] == [b"old"]


def test_read_image_converts_a_profile_and_several_pictures_come_to_share_one():
    write_image("linear.png", np.full((2, 2, 3), 0.2), bits=16, profile=LINEAR_RGB)
    write_image("srgb.png", np.full((2, 2, 3), 0.2), profile=imagecodecs.cms_profile("srgb"))
    assert_allclose(read_image("linear.png") * 255, 124, atol=1)
    linear, srgb = read_picture("linear.png"), read_picture("srgb.png")
    assert_array_equal(read_image("srgb.png"), srgb.pixels)
    assert in_one_space([linear, linear])[0].profile == LINEAR_RGB
    mixed = in_one_space([linear, srgb])
    assert [picture.profile for picture in mixed] == [None, None]
    assert_array_equal(mixed[0].pixels, read_image("linear.png"))


@pytest.mark.parametrize("name", ["a.png", "a.tif", "a.jpg", "a.tga", "a.exr"])
@pytest.mark.parametrize("killed", [False, True], ids=["full disk", "kill"])
def test_a_write_that_is_cut_off_leaves_the_older_file_and_no_other(name, killed):
    """Past a limit on the size of files, a write either fails or kills the process."""
    program = f"""
import resource, signal, numpy, texjax
write = texjax.write_image
signal.signal(signal.SIGXFSZ, signal.{"SIG_DFL" if killed else "SIG_IGN"})
resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
resource.setrlimit(resource.RLIMIT_FSIZE, (20_000, 20_000))
write("{name}", numpy.random.default_rng(0).random((300, 300, 3)))
"""
    Path(name).write_text("older")
    done = subprocess.run([sys.executable, "-Bc", program], capture_output=True, text=True)
    assert done.returncode == (-signal.SIGXFSZ if killed else 1)
    assert killed or f"InputError: can't write {name}" in done.stderr
    assert Path(name).read_text() == "older"
    if not killed or sys.platform == "linux":
        assert [path.name for path in Path().iterdir()] == [name]


def test_an_exr_that_lacks_only_its_last_bytes_is_not_taken_for_written():
    write_image("a.exr", image := np.random.default_rng(0).random((40, 40, 3)))
    whole, limits = Path("a.exr").read_bytes(), resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (len(whole) - 3, limits[1]))
    try:
        with pytest.raises(InputError, match="disk may be full"):
            write_image("a.exr", image)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert Path("a.exr").read_bytes() == whole


def test_only_png_and_tiff_hold_16_bits():
    suffixes = ["png", "TIF", "tiff", "jpg", "webp", "bmp", "tga"]
    assert [deepest_bits(f"a.{suffix}") for suffix in suffixes] == [16, 16, 16, 8, 8, 8, 8]


@pytest.mark.parametrize("name", ["a.bmp", "a.tif"])
def test_a_large_image_is_written_without_a_float_copy(name):
    ramp = np.arange(2048, dtype=np.float32) % 251 / 255
    image = np.broadcast_to(ramp[:, None, None], (2048, 2048, 3))
    tracemalloc.start()
    write_image(name, image)
    _, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert peak < 0.75 * image.nbytes
    assert np.array_equal(read_image(name), image)


@pytest.mark.parametrize("name", ["a.png", "a.tif", "a.exr"])
@pytest.mark.parametrize("mode", [0o600, 0o664, 0o444])
def test_a_file_that_is_replaced_keeps_its_permissions_and_a_new_one_has_the_usual(name, mode):
    Path("usual").touch()
    write_image(name, [[0.0]])
    assert Path(name).stat().st_mode == Path("usual").stat().st_mode
    Path(name).chmod(mode)
    write_image(name, [[1.0]])
    assert (Path(name).stat().st_mode & 0o777, read_image(name).item()) == (mode, 1)


def test_what_will_replace_a_file_is_private_while_it_is_written():
    Path("a").touch(0o600)
    with whole_file("a") as scratch:
        scratch.write_text("secret")
        assert scratch.stat().st_mode & 0o077 == 0

import logging
import struct
import subprocess
import sys
import warnings
import zlib
from pathlib import Path

import imagecodecs
import numpy as np
import pytest
import tifffile
from numpy.testing import assert_allclose, assert_array_equal
from PIL import Image, ImageFile, ImageOps

from texjax import read_image, read_picture, write_image
from texjax.errors import InputError, MissingFileError

RGB = np.random.default_rng(0).integers(0, 256, (24, 40, 3), np.uint8)
DEEP = np.random.default_rng(1).integers(0, 65536, (24, 40, 3), np.uint16)


@pytest.fixture(autouse=True)
def in_an_empty_folder_and_in_silence(tmp_path, monkeypatch, capfd, caplog):
    monkeypatch.chdir(tmp_path)
    yield
    assert capfd.readouterr().err == ""
    assert [record for record in caplog.get_records("call") if record.name == "texjax"] == []


def floats(samples, white=255):
    return np.float32(samples) / np.float32(white)


def chunk(kind, data=b""):
    return struct.pack(">I", len(data)) + kind + data + struct.pack(">I", zlib.crc32(kind + data))


def save_png(width, depth, colour_type, row, extra=b"", height=1):
    header = chunk(b"IHDR", struct.pack(">IIBBBBB", width, height, depth, colour_type, 0, 0, 0))
    pixels = chunk(b"IDAT", zlib.compress(b"\0" + row))
    Path("a.png").write_bytes(b"\x89PNG\r\n\x1a\n" + header + extra + pixels + chunk(b"IEND"))


def exif(orientation):
    tags = Image.Exif()
    tags[274] = orientation
    return tags


def refusal(name):
    with pytest.raises(InputError) as caught:
        read_image(name)
    assert name in str(caught.value)
    return str(caught.value)


@pytest.mark.parametrize("kind", ["PNG", "TIFF", "WEBP", "BMP", "TGA"])
def test_the_format_is_told_by_content(kind):
    Image.fromarray(RGB).save("a.jpg", kind, lossless=True)
    picture = read_picture("a.jpg")
    assert_array_equal(picture.pixels, floats(RGB), strict=True)
    assert (picture.bits, picture.profile) == (8, None)


def test_a_phones_mpo_reads_as_its_first_frame():
    first, second = Image.new("L", (8, 8), 51), Image.new("L", (8, 8), 255)
    first.save("a.jpg", "MPO", save_all=True, append_images=[second])
    assert_array_equal(read_image("a.jpg"), floats(np.full((8, 8, 1), 51)))


@pytest.mark.parametrize(
    ("depth", "colour_type", "row", "extra", "white", "expected"),
    [
        (1, 0, b"\x40", b"", 1, [[0], [1]]),
        (2, 0, b"\x60", chunk(b"tRNS", b"\0\1"), 3, [[1, 0], [2, 3]]),
        (
            8,
            2,
            b"\1\2\3\1\2\4",
            chunk(b"tRNS", b"\0\1\0\2\0\3"),
            255,
            [[1, 2, 3, 0], [1, 2, 4, 255]],
        ),
        (16, 0, b"\1\0\1\1", chunk(b"tRNS", b"\1\1"), 65535, [[256, 65535], [257, 0]]),
        (16, 2, b"\0\1\0\2\0\3" * 2, chunk(b"sRGB", b"\x09"), 65535, [[1, 2, 3]] * 2),
        (8, 3, b"\1\0", chunk(b"PLTE", b"\1\2\3\4\5\6"), 255, [[4, 5, 6], [1, 2, 3]]),
        (8, 3, b"\0\0", chunk(b"PLTE", b"\1\2\3") + chunk(b"tRNS", b"\7"), 255, [[1, 2, 3, 7]] * 2),
    ],
    ids=["1-bit", "2-bit key", "RGB key", "16-bit key", "bad chunk", "palette", "palette alpha"],
)
def test_every_kind_of_png_reads_exactly(depth, colour_type, row, extra, white, expected):
    save_png(2, depth, colour_type, row, extra)
    assert_array_equal(read_image("a.png"), floats([expected], white), strict=True)


@pytest.mark.parametrize(
    ("stored", "options", "expected", "bits"),
    [
        (DEEP, {"byteorder": ">", "compression": "lzw"}, DEEP / 65535, 16),
        (DEEP, {"bigtiff": True, "tile": (16, 16)}, DEEP / 65535, 16),
        (RGB.transpose(2, 0, 1), {"photometric": "rgb", "planarconfig": "separate"}, RGB / 255, 8),
        (np.uint8([[0, 51]]), {"photometric": "miniswhite"}, [[[1], [0.8]]], 8),
        (np.array([[True, False]]), {"photometric": "miniswhite"}, [[[0], [1]]], 8),
        (np.uint16([[4095, 819]]), {"bitspersample": 12}, [[[1], [0.2]]], 16),
        (np.int16([[-5, 32767]]), {}, [[[-5 / 32767], [1]]], 32),
        (np.uint32([[2**31, 2**32 - 1]]), {}, [[[0.5], [1]]], 32),
        (np.float64([[-1, 0.123456, 150, 1e300]]), {}, [[[-1], [0.123456], [150], [150]]], 32),
        (np.float16([[0.25, np.inf]]), {}, [[[0.25], [1]]], 32),
        (
            np.uint8([[[51, 17, 0, 51], [0, 0, 0, 0]]]),
            {"photometric": "rgb", "extrasamples": ["assocalpha"]},
            [[[1, 1 / 3, 0, 0.2], [0, 0, 0, 0]]],
            8,
        ),
        (
            np.uint16([[[1, 65535, 0, 0], [0, 0, 0, 13107]]]),
            {"photometric": "separated"},
            [[[65534 / 65535, 0, 1], [0.8, 0.8, 0.8]]],
            16,
        ),
        (RGB, {"compression": "zstd"}, RGB / 255, 8),
        (np.full((8, 8, 3), 51, np.uint8), {"compression": "jpeg"}, np.full((8, 8, 3), 0.2), 8),
    ],
)
def test_every_kind_of_tiff_reads_exactly(stored, options, expected, bits):
    try:
        tifffile.imwrite("a.tif", stored, **options)
    except NotImplementedError:
        pytest.skip("the oldest imagecodecs can't write 12 bits")
    picture = read_picture("a.tif")
    assert_allclose(picture.pixels, np.float32(expected), atol=1e-7, strict=True)
    assert picture.bits == bits


@pytest.mark.parametrize("name", ["a.tif", "a.bmp", "a.tga"])
def test_a_palette_becomes_rgb(name):
    indexed = Image.fromarray(RGB).quantize(16)
    indexed.save(name)
    assert_array_equal(read_image(name), floats(indexed.convert("RGB")))


@pytest.mark.parametrize("orientation", range(1, 9))
@pytest.mark.parametrize("name", ["a.jpg", "a.png", "a.webp", "a.tif", "deep.png", "deep.tif"])
def test_pictures_are_turned_upright(name, orientation):
    if name == "deep.png":
        encoded = imagecodecs.png_encode(RGB * np.uint16(257))
        tags = chunk(b"eXIf", exif(orientation).tobytes()[6:])
        Path(name).write_bytes(encoded[:-12] + tags + encoded[-12:])
    elif name == "deep.tif":
        tifffile.imwrite(name, RGB * np.uint16(257), extratags=[(274, "H", 1, orientation)])
    else:
        options = {"quality": 100, "subsampling": 0} if name == "a.jpg" else {"lossless": True}
        Image.fromarray(RGB).save(name, exif=exif(orientation), **options)
    reference = Image.fromarray(RGB)
    reference.info["exif"] = exif(orientation).tobytes()
    expected = floats(ImageOps.exif_transpose(reference))
    assert_allclose(read_image(name), expected, atol=0.02 if name == "a.jpg" else 1e-7)


@pytest.mark.parametrize("tags", [b"Exif\0\0nonsense", exif(6).tobytes()[:18], exif(9).tobytes()])
def test_damaged_exif_is_ignored(tags):
    Image.fromarray(RGB).save("a.png", exif=tags)
    assert_array_equal(read_image("a.png"), floats(RGB))


def test_stray_bytes_in_a_jpeg_and_a_name_that_is_not_utf_8_do_no_harm():
    Image.fromarray(RGB).save("a.jpg")
    strayed = Path("a.jpg").read_bytes().replace(b"\xff\xdb", b"\0\0\xff\xdb", 1)
    Path(name := "caf\udce9.jpg").write_bytes(strayed)
    assert_array_equal(read_image(name), read_image("a.jpg"))
    Path(name).write_bytes(strayed[:-100])
    assert "cut short" in refusal(name)


def black_only_profile():
    """A CMYK profile in which L* = 100 (1 - K). L* = 80 is 198 in sRGB."""
    curve, identity = bytes(range(256)), struct.pack(">9i", *(np.eye(3, dtype=int).ravel() << 16))
    corners = bytes([255, 128, 128, 0, 128, 128]) * 8
    table = b"mft1\0\0\0\0\4\3\2\0" + identity + curve * 4 + corners + curve * 3
    header = struct.pack(">I4x4s12s12x4s", 144 + len(table), b"\2\0\0\0", b"prtrCMYKLab ", b"acsp")
    return header.ljust(128, b"\0") + struct.pack(">I4sII", 1, b"A2B0", 144, len(table)) + table


@pytest.mark.parametrize("name", ["a.jpg", "a.tif"])
@pytest.mark.parametrize(
    ("profile", "expected"),
    [
        (None, [0, 204, 163]),
        (black_only_profile(), [198, 198, 198]),
        (black_only_profile()[:140], [0, 204, 163]),
    ],
    ids=["no profile", "profile", "damaged profile"],
)
def test_cmyk_becomes_srgb(name, profile, expected):
    Image.new("CMYK", (8, 8), (255, 0, 51, 51)).save(name, icc_profile=profile)
    picture = read_picture(name)
    assert_allclose(picture.pixels[0, 0] * 255, expected, atol=1.01)
    assert picture.profile is None


@pytest.mark.parametrize("share", [0.02, 0.5, 0.97])
@pytest.mark.parametrize(
    "name", ["a.png", "deep.png", "a.jpg", "a.tif", "deep.tif", "a.webp", "a.bmp", "a.tga"]
)
def test_a_file_cut_short_is_refused(name, share):
    write_image(name, DEEP / 65535, bits=16 if "deep" in name else 8)
    whole = Path(name).read_bytes()
    Path(name).write_bytes(whole[: int(len(whole) * share)])
    assert "cut short" in refusal(name)


def test_a_jpeg_compressed_tiff_cut_short_is_not_filled_in():
    tifffile.imwrite("a.tif", RGB, compression="jpeg")
    Path("a.tif").write_bytes(Path("a.tif").read_bytes()[:-100])
    assert "cut short" in refusal("a.tif")


@pytest.mark.parametrize(
    ("content", "words"),
    [
        (b"", "is empty"),
        (b"\n<!DOCTYPE html><title>404</title>", "web page"),
        (b"\0\0\0\x18ftypheic\0\0\0\0mif1heic", "Export it as JPEG"),
        (b"%!PS-Adobe-3.0 EPSF-3.0\n%%BoundingBox: 0 0 1 1\n", "not a PNG"),
        (b"P5 1 1 255 \0", "not a PNG"),
    ],
)
def test_a_file_that_is_something_else_is_told_what_it_is(content, words):
    Path("a.png").write_bytes(content)
    assert words in refusal("./a.png")


@pytest.mark.parametrize(
    ("stored", "options", "words"),
    [
        (np.float32([[0, np.nan]]), {}, "NaN"),
        (np.float32([[120, -3.4e38]]), {}, "no data"),
        (np.int16([[120, -9999]]), {"extratags": [(42113, "s", 0, "-9999")]}, "no data"),
        (RGB, {"photometric": "cielab"}, "grey or RGB"),
        (RGB, {"subfiletype": 1}, "raw photo"),
    ],
)
def test_a_tiff_that_would_mislead_is_refused(stored, options, words):
    tifffile.imwrite("a.tif", stored, **options)
    assert words in refusal("a.tif")


def test_a_path_that_is_no_readable_file_is_refused(monkeypatch):
    with pytest.raises(MissingFileError, match=r"^\./gone\.png does not exist"):
        read_image("./gone.png")
    Path("photos").mkdir()
    assert "is a folder" in refusal("photos/")

    def deny(*_):
        raise PermissionError(13, "Permission denied")

    Path("a.png").touch()
    with monkeypatch.context() as patch:
        patch.setattr(Path, "open", deny)
        assert "Permission denied" in refusal("a.png")


@pytest.mark.parametrize(("height", "words"), [(16384, "cut short"), (16385, "268 megapixels")])
def test_the_size_limit_is_judged_from_the_header(height, words):
    save_png(16384, 1, 0, b"", height=height)
    Path("a.png").write_bytes(Path("a.png").read_bytes()[:43])
    tifffile.imwrite("a.tif", np.zeros((1, 16384), np.uint8), metadata=None)
    with tifffile.TiffFile("a.tif", mode="r+") as tiff:
        tiff.pages.first.tags["ImageLength"].overwrite(height)
    assert words in refusal("a.png")
    assert words in refusal("a.tif")


def test_the_callers_pillow_settings_neither_matter_nor_change(monkeypatch):
    monkeypatch.setattr(Image, "MAX_IMAGE_PIXELS", 10)
    monkeypatch.setattr(ImageFile, "LOAD_TRUNCATED_IMAGES", True)
    filters = list(warnings.filters)
    Image.fromarray(RGB).save("a.jpg")
    assert read_image("a.jpg").shape == RGB.shape
    Path("a.jpg").write_bytes(Path("a.jpg").read_bytes()[:-100])
    assert "cut short" in refusal("a.jpg")
    assert (Image.MAX_IMAGE_PIXELS, ImageFile.LOAD_TRUNCATED_IMAGES) == (10, True)
    assert (warnings.filters, logging.getLogger("tifffile").filters) == (filters, [])


def test_ordinary_files_need_none_of_the_slower_imports():
    code = """
import sys
from texjax import read_image, write_image
for name in ("a.png", "a.jpg"):
    write_image(name, [[0.5]])
    read_image(name)
others = {"jax", "tifffile", "pi_heif", "psd_tools"}
assert not others & set(sys.modules)
"""
    subprocess.run([sys.executable, "-c", code], check=True)

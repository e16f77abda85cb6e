"""The less usual formats, ranges other than 0..1, named colour spaces, and metadata."""

import re
import struct
from contextlib import nullcontext
from pathlib import Path

import imagecodecs
import numpy as np
import OpenEXR
import pillow_heif  # which, unlike pi_heif, can write
import pytest
import tifffile
from numpy.testing import assert_allclose, assert_array_equal
from PIL import ExifTags, Image
from PIL.PngImagePlugin import PngInfo

from texjax import InputError, read_image, read_metadata, read_picture, write_image
from texjax.io.input_files import InputFiles
from texjax.io.output_files import OutputFiles

Y, X = np.indices((32, 48))
RGB = np.uint8(np.dstack([5 * X, 7 * Y, 3 * (X + Y)]))
RGBA = np.dstack([RGB, np.uint8(4 * X)])
METRES = np.float32(120 + X / 2 + Y / 7)[..., None]


@pytest.fixture(autouse=True)
def in_an_empty_folder_and_in_silence(tmp_path, monkeypatch, capfd):
    monkeypatch.chdir(tmp_path)
    yield
    assert capfd.readouterr() == ("", "")


def copied(output, name, *maps, alpha="transparency", retouched=False, **reading):
    """The files that a command would write, if its result were its input."""
    like = InputFiles(**reading).exemplars([name], maps, alpha)
    return list(OutputFiles(output, 1, like, retouched=retouched).write([like.subject]))


def save_heic(name, samples, **options):
    mode = "RGBA"[: samples.shape[2]] + ";16" * (samples.itemsize == 2)
    size = samples.shape[1::-1]
    pillow_heif.encode(mode, size, samples.tobytes(), name, quality=-1, chroma=444, **options)


def save_psd(name, samples, mode=3, resources=b""):
    height, width, channels = samples.shape
    header = struct.pack(">H6xHIIHH", 1, channels, height, width, 8 * samples.itemsize, mode)
    sections = struct.pack(">II", 0, len(resources)) + resources + bytes(6)
    planes = np.moveaxis(samples, -1, 0).astype(samples.dtype.newbyteorder(">"))
    Path(name).write_bytes(b"8BPS" + header + sections + planes.tobytes())


def resource(number, content):
    return b"8BIM" + struct.pack(">HHI", number, 0, len(content)) + content


def save_exr(name, **planes):
    channels = {key: np.ascontiguousarray(plane) for key, plane in planes.items()}
    OpenEXR.File({"type": OpenEXR.scanlineimage}, channels).write(name)


def save_png(name, samples, **chunks):
    info = PngInfo()
    for kind, content in chunks.items():
        info.add(kind.encode(), content)
    Image.fromarray(samples).save(name, pnginfo=info)


SAVERS = {
    "HEIC": lambda name: save_heic(name, RGB),
    "AVIF": lambda name: Image.fromarray(RGB).save(name, "AVIF", quality=100, subsampling="4:4:4"),
    "GIF": lambda name: Image.fromarray(RGB).save(name, "GIF"),
    "DDS": lambda name: Image.fromarray(RGB).save(name, "DDS"),
    "DXT1": lambda name: Image.fromarray(RGB).save(name, "DDS", pixel_format="DXT1"),
    "PSD": lambda name: save_psd(name, RGB),
    "EXR": lambda name: save_exr(name, RGB=np.float16(RGB / 255)),
}


@pytest.mark.parametrize("kind", SAVERS)
def test_each_format_is_told_by_content_and_refused_if_cut_short(kind):
    SAVERS[kind]("a.png")
    error = abs(255 * read_image("a.png")[..., :3] - RGB).mean()
    assert error < (5 if kind in ("GIF", "DXT1") else 1)
    whole = Path("a.png").read_bytes()
    Path("a.png").write_bytes(whole[: len(whole) * 3 // 4])
    with pytest.raises(InputError, match=r"a\.png is cut short"):
        read_image("a.png")


@pytest.mark.parametrize("kind", ["HEIC", "AVIF", "PSD"])
def test_more_than_8_bits_are_kept(kind):
    ramp = np.linspace(0, 1, 1024).reshape(32, 32, 1).repeat(3, axis=2)
    if kind == "AVIF":
        samples = np.uint16(np.rint(1023 * ramp))
        Path("a").write_bytes(imagecodecs.avif_encode(samples, level=100, bitspersample=10))
    else:
        (save_heic if kind == "HEIC" else save_psd)("a", np.uint16(np.rint(65535 * ramp)))
    pixels, bits, _ = read_picture("a")
    assert (bits, pixels.max()) == (16, 1)
    assert_allclose(pixels, ramp, atol=1.1 / 1023)


@pytest.mark.parametrize("kind", ["HEIC", "AVIF"])
def test_a_phones_photo_is_turned_upright_once(kind):
    tags = Image.Exif()
    tags[274] = 6
    if kind == "HEIC":
        save_heic("a", RGB, exif=tags.tobytes())
    else:
        Image.fromarray(RGB).save("a", kind, exif=tags, quality=100, subsampling="4:4:4")
    assert_allclose(255 * read_image("a"), np.rot90(RGB, -1), atol=3)


def test_a_dds_of_half_floats_keeps_its_highlights():
    """One BC6H block in mode 11, whose six 10-bit ends are all 600: about 8.7."""
    block = (3 + sum(600 << 5 + 10 * n for n in range(6))).to_bytes(16, "little")
    header = struct.pack("<7I44x2I4s20xI16x", 124, 0x1007, 4, 4, 16, 0, 1, 32, 4, b"DX10", 0x1000)
    Path("a.dds").write_bytes(b"DDS " + header + struct.pack("<5I", 95, 3, 0, 1, 0) + block)
    assert_allclose(read_image("a.dds"), np.full((4, 4, 3), 9.4), rtol=0.1)


def test_a_psd_in_cmyk_or_floats_is_read_and_one_with_no_flattened_picture_refused():
    save_psd("a.psd", ~np.tile(np.uint8([255, 0, 51, 51]), (4, 4, 1)), mode=4)
    assert_allclose(255 * read_image("a.psd")[0, 0], [0, 204, 163], atol=0.01)
    save_psd("a.psd", METRES, mode=1)
    assert_array_equal(read_image("a.psd"), METRES)
    save_psd("a.psd", RGB, resources=resource(1057, struct.pack(">IBIII", 1, 0, 0, 0, 1)) + b"\0")
    with pytest.raises(InputError, match="Maximize Compatibility"):
        read_image("a.psd")


@pytest.mark.parametrize("name", ["a.exr", "a.tif"])
@pytest.mark.parametrize("channels", [1, 2, 3, 4])
def test_floats_come_back_exactly(name, channels):
    image = np.float32(np.random.default_rng(0).normal(0, 1000, (5, 7, channels)))
    write_image(name, image, bits=32)
    pixels, bits, profile = read_picture(name)
    assert_array_equal(pixels, image, strict=True)
    assert (bits, profile) == (32, None)


@pytest.mark.parametrize(
    ("names", "expected"),
    [
        ("Z", [0]),
        ("B G R Z", [2, 1, 0]),
        ("N.X N.Y N.Z", [0, 1, 2]),
        ("R G", [0, 1, 0]),
        ("View.Combined.R View.Combined.G View.Combined.B View.Depth.Z", [0, 1, 2]),
        ("a.Y b.Y", None),
    ],
)
def test_an_exrs_picture_is_found_among_its_channels(names, expected):
    save_exr("a.exr", **{n: np.full((2, 2), i, np.float32) for i, n in enumerate(names.split())})
    if expected is None:
        with pytest.raises(InputError, match=r"a\.exr has the channels a\.Y, b\.Y"):
            read_image("a.exr")
    else:
        assert read_image("a.exr")[0, 0].tolist() == expected


@pytest.mark.parametrize("dtype", ["float32", "int8", "int16", "int32", "uint32"])
def test_a_tiffs_own_numbers_are_written_back(dtype):
    stored = (X - Y + (50 if dtype == "uint32" else 0)).astype(dtype)
    tifffile.imwrite("h.tif", stored)
    Image.fromarray(RGB).save("colour.png")
    assert copied("a.png", "colour.png", "h.tif") == ["a.png", "a-h.tif"]
    copied("b.tif", "h.tif")
    copied("c.exr", "h.tif")
    for name in "a-h.tif", "b.tif":
        assert_array_equal(tifffile.imread(name), stored, strict=True)
    assert_array_equal(read_image("c.exr")[..., 0], stored)
    with pytest.raises(InputError, match=r"h\.tif runs from .* d\.png can't hold. Use \.tif"):
        copied("d.png", "h.tif")
    with pytest.raises(InputError, match=r"h\.tif runs from .* Scale it"):
        InputFiles().picture("h.tif")


def test_8_bit_colour_in_a_file_of_floats_is_taken_for_that():
    tifffile.imwrite("a.tif", np.float32(RGB), photometric="rgb")
    for name in copied("b.tif", "a.tif") + copied("b.png", "a.tif"):
        assert_allclose(255 * read_image(name), RGB, atol=1e-3)
    assert_array_equal(tifffile.imread("b.tif"), RGB)


def test_floats_in_0_to_1_still_go_into_a_png_and_others_do_not():
    write_image("a.png", RGB / 255, bits=32)
    assert read_picture("a.png").bits == 16
    with pytest.raises(InputError, match="runs from 120"):
        write_image("a.png", METRES, bits=32)


def test_an_exr_map_stays_one_and_exr_colour_is_marked_linear_in_a_png():
    write_image("h.exr", METRES)
    write_image("colour.exr", np.full(RGB.shape, 0.2))
    assert copied("a.png", "colour.exr", "h.exr") == ["a.png", "a-h.exr"]
    assert_array_equal(read_image("a-h.exr"), METRES)
    assert_allclose(255 * read_image("a.png"), 124, atol=1)


@pytest.mark.parametrize("kind", ["TGA", "TGA 2", "TIFF", "PSD"])
def test_a_fourth_channel_that_is_not_alpha_is_left_out_unless_it_is_data(kind, caplog):
    if kind == "PSD":
        save_psd("a", RGBA, resources=resource(1053, struct.pack(">I", 5)))
    elif kind == "TIFF":
        tifffile.imwrite("a", RGBA, photometric="rgb", extrasamples=[0])
    else:
        Image.fromarray(RGBA).save("a", "TGA")
        data = bytearray(Path("a").read_bytes())
        if kind == "TGA":
            data[17] &= 0xF0
        else:  # an extension area that calls it undefined, but worth keeping
            data[-26:-22] = b"\xef\1".ljust(494, b"\0") + b"\2" + struct.pack("<I", len(data) - 26)
        Path("a").write_bytes(data)
    assert_allclose(255 * read_image("a"), RGB, atol=1e-4)
    copied("plain.png", "a", "a")
    assert "--alpha data" in caplog.text
    copied("data.png", "a", alpha="data")
    for name, expected in ("plain.png", RGB), ("plain-a.png", RGBA), ("data.png", RGBA):
        assert_allclose(255 * read_image(name), expected, atol=1e-4)


def test_a_tiffs_alpha_is_found_among_its_saved_selections():
    stored = np.dstack([RGB, RGB[..., 0], RGBA[..., 3]])
    tifffile.imwrite("a.tif", stored, photometric="rgb", extrasamples=[0, 2])
    assert_allclose(255 * read_image("a.tif"), RGBA, atol=1e-4)


LINEAR = struct.pack(">I", 100_000)
P3 = struct.pack(">8I", 31270, 32900, 68000, 32000, 26500, 69000, 15000, 6000)


@pytest.mark.parametrize(
    ("chunks", "stored", "srgb"),
    [
        ({"gAMA": LINEAR}, [51, 0, 255], [124, 0, 255]),
        ({"gAMA": LINEAR}, 51, 124),
        ({"gAMA": struct.pack(">I", 45455)}, [10, 51, 200], [10, 51, 200]),
        ({"gAMA": LINEAR, "sRGB": b"\0"}, 51, 51),
        ({"gAMA": bytes(4)}, 51, 51),
        ({"gAMA": LINEAR, "cHRM": P3}, [128, 51, 51], [199, 120, 122]),
        ({"gAMA": LINEAR, "cHRM": bytes(32)}, [51, 0, 255], [124, 0, 255]),
        ({"gAMA": LINEAR, "cICP": bytes([1, 13, 0, 1])}, 51, 51),
        ({"cICP": bytes([1, 8, 0, 1])}, [51, 0, 255], [124, 0, 255]),
        ({"cICP": bytes([1, 13, 0, 0])}, [16, 126, 235], [0, 128, 255]),
        ({"cICP": bytes([12, 13, 0, 1])}, [200, 100, 50], [215, 93, 31]),
        ({"cICP": bytes([9, 16, 0, 1])}, [97, 97, 97], [101, 101, 101]),
        ({"cICP": bytes([9, 18, 0, 1])}, [97, 97, 97], [101, 101, 101]),
    ],
)
def test_a_pngs_colour_space_applies_to_colour_and_not_to_a_map(chunks, stored, srgb):
    samples = np.squeeze(np.tile(np.uint8(stored), (4, 4, 1)))
    save_png("a.png", samples, **chunks)
    copied("b.png", "a.png", "a.png")
    copied("c.tga", "a.png", "a.png")
    for name in "a.png", "b.png", "c.tga":
        assert_allclose(255 * read_image(name)[0, 0], srgb, atol=1.5)
    for pixels in read_image("b-a.png"), read_image("c-a.tga"), InputFiles().image("a.png"):
        assert_allclose(255 * pixels[0, 0], stored, atol=1e-4)
    assert read_metadata("b.png") == read_metadata("a.png")


def test_a_heics_colour_space_is_honoured():
    numbers = {"color_primaries": 12, "transfer_characteristics": 13, "matrix_coefficients": 6}
    save_heic("a", np.tile(np.uint8([200, 100, 50]), (16, 16, 1)), **numbers)
    assert_allclose(255 * read_image("a")[0, 0], [215, 93, 31], atol=3)


@pytest.mark.parametrize("name", ["b.jpg", "b.png", "b.tif", "b.webp", "deep.png"])
def test_a_retouched_photo_keeps_its_dpi_and_exif_and_is_upright(name):
    tags = Image.Exif()
    tags.update({274: 6, 33432: "CC0", 305: "An editor", 271: "A maker"})
    tags[ExifTags.IFD.Exif] = {36867: "2020:01:01 00:00:00", 40962: 48, 40963: 32}
    tags[ExifTags.IFD.GPSInfo] = {1: "N", 2: (51.0, 30.0, 0.0)}
    Image.fromarray(RGB).save("a.jpg", exif=tags, dpi=(300, 150))
    if name == "deep.png":
        write_image(
            name, read_image("a.jpg"), bits=16, metadata=read_metadata("a.jpg", keep_location=True)
        )
    else:
        copied(name, "a.jpg", retouched=True, keep_location=True)
    copied("again.jpg", name, retouched=True, keep_location=True)
    for each in name, "again.jpg":
        with Image.open(each) as written:
            kept = written.getexif()
            assert (written.size, kept.get(274, 1)) == ((32, 48), 1)
            assert [kept[33432], kept[305], kept[271]] == ["CC0", "An editor", "A maker"]
            camera = {36867: "2020:01:01 00:00:00", 40962: 32, 40963: 48}
            assert kept.get_ifd(ExifTags.IFD.Exif) == camera
            assert kept.get_ifd(ExifTags.IFD.GPSInfo) == {1: "N", 2: (51, 30, 0)}
            if name != "b.webp":
                assert_allclose(np.float32(written.info["dpi"]), (150, 300), atol=0.02)
    copied("new.jpg", "a.jpg")
    assert read_metadata("new.jpg")[:2] == (None, None)


XMP = """<x:xmpmeta><rdf:Description aux:SerialNumber="SECRET" exif:GPSLatitude="48,51.5N">
<exif:GPSLongitude>2,17,40E</exif:GPSLongitude>
<dc:rights><rdf:Alt><rdf:li xml:lang="x-default">© A &amp; B</rdf:li></rdf:Alt></dc:rights>
</rdf:Description></x:xmpmeta>""".encode()


@pytest.mark.parametrize("suffix", [".jpg", ".png", ".tif", ".webp"])
@pytest.mark.parametrize("source", ["a.jpg", "a.webp", "a.heic"])
@pytest.mark.parametrize("in_exif", [True, False])
def test_a_copy_has_the_copyright_and_nothing_private_but_a_place_that_is_asked_for(
    source, suffix, in_exif
):
    tags, Tag = Image.Exif(), ExifTags.Base  # noqa: N806
    tags[Tag.Artist], names = (
        "SECRET",
        "BodySerialNumber LensSerialNumber CameraOwnerName MakerNote",
    )
    tags[ExifTags.IFD.Exif] = {Tag[name]: b"SECRET" for name in names.split()} | {65001: "SECRET"}
    if in_exif:
        tags[ExifTags.IFD.GPSInfo] = {1: "N", 2: (48.0, 51.5, 0.0)}
    if source == "a.heic":
        save_heic(source, RGB, exif=tags.tobytes(), xmp=XMP)
    else:
        Image.fromarray(RGB).save(source, exif=tags, xmp=XMP)
    for keep in False, True:
        (name,) = copied(f"b{suffix}", source, retouched=True, keep_location=keep)
        assert not re.search(b"SECRET|xmpmeta", Path(name).read_bytes())
        with Image.open(name) as written:
            assert written.getexif()[Tag.Copyright].encode("latin-1").decode() == "© A & B"
            place = written.getexif().get_ifd(ExifTags.IFD.GPSInfo)
        assert (place[2] == (48, 51.5, 0)) if keep else not place


@pytest.mark.parametrize("count", [2, 4, 6])
@pytest.mark.parametrize("dtype", ["uint8", "int16", "float32"])
def test_every_band_of_a_tiff_is_carried(count, dtype):
    stored = np.dstack([RGB, RGB[::-1]])[..., :count].astype(dtype) // 2
    tifffile.imwrite("a.tif", stored, photometric="minisblack", planarconfig="contig")
    assert copied("b.tif", "a.tif") == ["b.tif"]
    assert_array_equal(tifffile.imread("b.tif"), stored)
    if (count, dtype) == (6, "uint8"):
        assert copied("b.png", "a.tif") == ["b.png", "b-band4.png", "b-band5.png", "b-band6.png"]
        with pytest.raises(InputError, match="band4, band5, band6, which would be lost"):
            InputFiles().exemplars(["a.tif"], carrying=False)


def test_a_tiffs_other_pages_are_refused_unless_they_are_its_overviews():
    for kind in 1, 0:
        with tifffile.TiffWriter("a.tif") as tiff:
            tiff.write(RGB)
            tiff.write(RGB[::2, ::2], subfiletype=kind)
        assert read_image("a.tif").shape == RGB.shape
        with nullcontext() if kind else pytest.raises(InputError, match="has 2 pages"):
            copied("b.tif", "a.tif")


def test_an_exrs_layers_and_parts_become_maps_whose_names_are_safe():
    planes = {name: np.float32(n + X / 64) for n, name in enumerate(["R", "G", "B", "../up.Y"])}
    numbers = {"id": np.uint32(1000 * X)}
    parts = [OpenEXR.Part({}, {**planes}, "colour"), OpenEXR.Part({}, {**numbers}, "objects")]
    OpenEXR.File(parts).write("a.exr")
    assert copied("b.exr", "a.exr") == ["b.exr", "b-.._up.exr", "b-objects.exr"]
    assert_array_equal(read_image("b-.._up.exr")[..., 0], planes["../up.Y"])
    assert_array_equal(read_image("b-objects.exr")[..., 0], numbers["id"])


def test_an_exrs_alpha_is_premultiplied_unless_it_is_data():
    alpha = np.float32(X / 47)[..., None]
    straight = np.dstack([np.full(RGB.shape, 0.6, np.float32), alpha])
    save_exr("a.exr", RGBA=(stored := np.dstack([straight[..., :3] * alpha, alpha])))
    assert_allclose(read_image("a.exr")[:, 1:], straight[:, 1:], atol=1e-6)
    save_exr("packed.exr", RGBA=straight)
    copied("b.exr", "a.exr", "packed.exr")
    copied("c.exr", "packed.exr", alpha="data")
    for name, expected in ("b", stored), ("b-packed", straight), ("c", straight):
        assert_allclose(OpenEXR.File(f"{name}.exr").channels()["RGBA"].pixels, expected, atol=1e-6)


def test_a_label_map_in_grey_and_alpha_is_read_as_one_in_grey():
    write_image("grey.png", regions := np.float32(X > 20))
    write_image("both.png", np.dstack([regions, np.ones_like(regions)]))
    plain, other = (InputFiles().guides((name, name)).labels for name in ("grey.png", "both.png"))
    assert_array_equal(plain.source, other.source)


def test_a_photos_colours_become_linear_in_an_exr_and_normals_stay_as_they_are():
    for stored, expected in ([124, 0, 255], [0.2, 0, 1]), ([128, 128, 255], [0.502, 0.502, 1]):
        save_png("a.png", np.tile(np.uint8(stored), (4, 4, 1)))
        copied("b.exr", "a.png")
        assert_allclose(read_image("b.exr")[0, 0], expected, atol=0.002)

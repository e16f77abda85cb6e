"""The page as a user meets it: upload, run, download, and look at the pixels.

It is one file so that one server does for all. Pictures are of few sizes, as each compiles again.
"""

import http.client
import io
import json
import re
import signal
import socket
import subprocess
import sys
import zipfile
from urllib.parse import urljoin, urlsplit

import numpy as np
import pytest
from playwright.sync_api import expect
from scipy import ndimage

import texjax
from tests.cli.in_process import run
from tests.end_to_end import quick_compiling  # noqa: F401
from tests.pictures import example, floor, seam, smooth_map
from tests.ui.actions import (
    assert_in_the_pages_terms,
    choose_method,
    contrasts,
    decoded,
    drag,
    encoded,
    explored,
    fill,
    press,
    refused,
    renewed,
    saved,
    screenshot,
    tab,
    type_in,
    upload,
    use,
)
from tests.ui.conftest import serving

RED, BLUE = (0.9, 0.1, 0.1), (0.1, 0.1, 0.9)
SIDE = 96
NARROW = {"width": 390, "height": 800}


def small(name):
    return example(name)[:SIDE, :SIDE].copy()


def normal_map():
    """In OpenGL's convention, where green points up."""
    down, across = np.gradient(12 * smooth_map((SIDE, SIDE), sigma=4)[..., 0])
    vectors = np.dstack([-across, down, np.ones_like(down)])
    return vectors / np.linalg.norm(vectors, axis=-1, keepdims=True) / 2 + 0.5


def holds(image, colour):
    return np.linalg.norm(image - np.reshape(colour, (1, 1, 3)), axis=-1).min() < 0.3


def correlation(first, second):
    return np.corrcoef(first.ravel(), second.ravel())[0, 1]


def tiles_shown(page):
    """The rows and columns of the laid tiles, and the widths of their files."""
    tiles = page.locator("#make-view .tiles img").evaluate_all(
        "all => Promise.all(all.map(x => x.decode().then(() => [x.y, x.x, x.naturalWidth])))"
    )
    tops, lefts, widths = map(set, zip(*tiles, strict=True))
    return len(tops), len(lefts), widths


def lit(page, x, y):
    """The brightness of the lit material, with the pointer at these shares of it."""
    canvas = page.locator("#make-view canvas")
    box = canvas.bounding_box()
    canvas.hover(position={"x": x * box["width"], "y": y * box["height"]})
    frames = [None, canvas_pixels(page)]
    while not np.array_equal(*frames[-2:]):
        assert len(frames) < 50, "the light doesn't rest under the pointer"
        frames.append(canvas_pixels(page))
    return frames[-1]


def canvas_pixels(page):
    """After some frames."""
    values = page.locator("#make-view canvas").evaluate(
        """async canvas => {
          for (let n = 0; n < 12; n++) await new Promise(requestAnimationFrame);
          const { data } = canvas.getContext("2d").getImageData(0, 0, canvas.width, canvas.height);
          return data.filter((_, n) => n % 4 == 1).join();
        }"""
    )
    return np.float32(values.split(",")).reshape(128, 128) / 255


def turned(picture, around):
    """By 20° clockwise, in the middle of 160x160 pixels of another colour."""
    framed = np.full((160, 160, 3), around)
    framed[28:132, 28:132] = np.pad(picture, ((4, 4), (4, 4), (0, 0)), "edge")
    return ndimage.rotate(framed, -20, reshape=False, order=1, mode="nearest")


def make_from_a_crooked_material(page):
    """Its colour has red stripes. The texture and its normals come back."""
    stripes = 0.5 + np.sin(np.arange(SIDE) * np.pi / 8)[:, None, None] * [[[0.3, 0, 0]]]
    use(page, "make", turned(stripes + (small("leaves") - 0.5) * [[[0, 1, 1]]], BLUE), "a&amp;.png")
    upload(page, "make-maps", **{"bumps.png": turned(normal_map(), (0.5, 0.5, 1))})
    expect(page.locator("#make-listed")).to_contain_text("bumps.png")
    angles = np.radians(20 + np.array([-135, -45, 45, 135]))
    places = 0.5 + SIDE / 160 / 2**0.5 * np.stack([np.cos(angles), np.sin(angles)], axis=1)
    for start, end in zip([(0, 0), (1, 0), (1, 1), (0, 1)], places, strict=True):
        drag(page, "make-pad", start, end)
    fill(page, Size=128)
    choose_method(page, "fast")
    press(page, "make")
    with zipfile.ZipFile(io.BytesIO(saved(page, "make-view"))) as archive:
        return [decoded(archive.read(name)) for name in archive.namelist()]


def test_the_corners_choose_the_texture_which_is_straightened_tiled_and_lit(page):
    upload(page, "make-photo", **{'<img src=x onerror="throw 1">.png': small("leaves")})
    expect(page.locator("#make-caption")).to_contain_text("96x96")
    drag(page, "make-pad", (0, 0), (0.3, 0.3), (0.9, 0.9))  # which would make the sides cross
    left = page.get_by_label("The top left corner").first.evaluate("x => parseFloat(x.style.left)")
    assert left == pytest.approx(30, abs=1)

    texture, normals = make_from_a_crooked_material(page)
    assert not holds(texture, BLUE)
    assert texture[..., 0].mean(axis=1).std() > 0.9 * texture[..., 0].std()  # its stripes are level
    # A stripe's own step can be 1.6 times the mean one, so the stripes are judged by their period.
    assert seam(texture[..., 1:]) < 1.3
    powers = abs(np.fft.rfft(texture[..., 0].mean(axis=1))[1:]) ** 2
    assert powers.max() > 0.97 * powers.sum()
    assert tiles_shown(page) == (3, 3, {128})
    status = page.locator("#make-status").inner_text()
    assert "note: bumps.png is taken for normals" in status
    assert "device: " in status
    assert_in_the_pages_terms(status)

    # The material is lit, by a light that moves and that follows the pointer.
    first, later = canvas_pixels(page), canvas_pixels(page)
    assert abs(first - later).max() > 0.02
    right, up, _ = np.moveaxis(np.roll(normals, 64, (0, 1)), -1, 0)  # the seams are in the middle
    for slopes, towards, away in (right, (0.98, 0.5), (0.02, 0.5)), (up, (0.5, 0.02), (0.5, 0.98)):
        gain = np.log((lit(page, *towards) + 0.02) / (lit(page, *away) + 0.02))
        assert correlation((gain - ndimage.gaussian_filter(gain, 12))[32:96], slopes[32:96]) > 0.6


def test_maps_stay_with_their_photo(page):
    def listed(*names):
        expect(page.locator("#make-listed [data-name]")).to_have_text([f"{n} ×" for n in names])

    upload(page, "make-maps", **{"n.png": normal_map(), "bad.png": b"no", "r.png": normal_map()})
    expect(page.locator("#make-maps-refusal")).to_contain_text("error: bad.png")
    use(page, "make", small("stones"))
    upload(page, "make-photo", **{"notes.png": b"not a picture"})
    expect(page.locator("#make-refusal")).to_contain_text("error: notes.png")
    expect(page.locator("#make-caption")).to_contain_text("Using photo.png")
    choose_method(page, "gram")
    expect(page.locator(".error")).to_have_count(0)
    refused(page, "make", "can't carry maps")
    listed("n.png", "r.png")

    use(page, "make", small("leaves"))
    listed()
    page.get_by_role("button", name="Use with this one").click()
    page.get_by_label("Leave out n.png").click()
    listed("r.png")

    use(page, "make", small("ice"), "second.png")
    listed()
    upload(page, "make-maps", **{"h.png": normal_map()})
    listed("h.png")
    use(page, "make", small("stones"), "third.png")
    expect(page.locator("#make-listed")).to_contain_text("Set aside: r.png, h.png")


def test_strokes_come_back_after_another_photo_and_a_pinch_zooms_without_drawing(page):
    tab(page, "Paint")
    strokes = page.locator("#remove-pad polyline")
    drag(page, "remove-pad", (0.2, 0.2))
    drag(page, "remove-pad", (0.4, 0.4))
    page.click("#remove-examples [data-name=ice]")
    expect(strokes).to_have_count(0)
    for count in 2, 1:
        page.click("#remove-pad [data-does=undo]")
        expect(strokes).to_have_count(count)

    browser, metrics = page.context.new_cdp_session(page), {"deviceScaleFactor": 1, "mobile": True}
    browser.send("Emulation.setDeviceMetricsOverride", NARROW | metrics)
    (sheet := page.locator("#remove-pad .sheet")).scroll_into_view_if_needed()
    box = sheet.bounding_box()
    for kind, reach in [("Start", 20), *(("Move", n) for n in range(30, 130, 10)), ("End", 0)]:
        fingers = [
            {"x": 195 + side * reach, "y": box["y"] + 100, "id": 1 + side} for side in (-1, 1)
        ]
        touch = {"type": f"touch{kind}", "touchPoints": fingers if reach else []}
        browser.send("Input.dispatchTouchEvent", touch)
    page.wait_for_function("visualViewport.scale > 1.5", timeout=20_000)
    expect(strokes).to_have_count(1)


def test_an_exr_is_shown_as_light_as_the_same_photo_in_a_png(page, tmp_path):
    linear = (photo := small("stones")) ** 2.2
    linear[0, 0] = 50
    texjax.write_image(tmp_path / "a.exr", linear)
    use(page, "make", (tmp_path / "a.exr").read_bytes(), "a.exr")
    expect(page.locator("#make-pad .sheet")).to_have_attribute("style", "--proportions: 1")
    shown = page.request.get(urljoin(page.url, page.get_attribute("#make-pad img", "src"))).body()
    assert abs(decoded(shown) - photo).mean() < 0.01


@pytest.mark.parametrize("scheme", ["light", "dark"])
def test_all_text_has_the_contrast_that_wcag_asks_for(page, scheme):
    page.emulate_media(color_scheme=scheme)
    page.add_style_tag(content="* { transition: none !important }")
    page.wait_for_function(f"document.body.classList.contains('dark') == {int(scheme == 'dark')}")
    fill(page, Seed=-1)
    refused(page, "make", "-1")
    for part in "Joints and stains", "A material for an engine":
        page.get_by_role("button", name=part).click()
    for name in "Make", "Paint", "Lay out a texture":
        tab(page, name)
        expect(page.locator(".pad .sheet img").locator("visible=true").first).to_be_visible()
        ratios = contrasts(page)
        assert len(ratios) > 10
        assert {text: ratio for text, ratio in ratios.items() if ratio < 4.5} == {}


def test_mistakes_are_told_in_the_pages_terms_and_go_at_the_next_change(page):
    for boxes, message in [
        ({"Size": "<b>big</b>"}, "“<b>big</b>” is not a size."),
        ({"Size": 128, "Scale": "half"}, "the scale must be a number above 0, not half."),
        ({"Scale": 0.01}, "error: leaves.png is 3x3 once scaled"),
        ({"Scale": "", "Seed": -1}, "the seed -1 is out of range"),
        ({"Seed": 1.5}, "the seed must be a whole number"),
    ]:
        fill(page, **boxes)
        expect(page.locator(".error")).to_have_count(0)
        refused(page, "make", message)
    fill(page, Seed=0, Size=17000)
    refused(page, "make", "more than the patch method's best preset makes")
    choose_method(page, "gram")
    page.get_by_label("Across").check()
    refused(page, "make", "can't make a strip")

    # An error that comes while its tab is hidden waits to be seen.
    leave = "(tab) => { document.querySelector('#make-start').click(); tab.click(); }"
    page.get_by_role("tab", name="Paint").evaluate(leave)
    expect(page.locator("#make-status .error")).to_be_attached()
    refused(page, "remove", "brush over what should go first.")
    tab(page, "Make")
    expect(page.locator("#make-status .error")).to_be_visible()
    tab(page, "Paint", "Lay out a texture")
    drag(page, "layout-pad", (0.5, 0.5))
    page.locator("#layout-canvas").get_by_label("blue").click()
    drag(page, "layout-canvas", (0.5, 0.5))
    refused(page, "layout", "the canvas has blue, and the photo has none.")
    page.click("#layout-canvas [data-does=undo]")
    page.locator("#layout-canvas").get_by_label("orange").click()
    drag(page, "layout-canvas", (0.5, 0.5))
    rows = [(x, y) for y in (0.01, 0.3, 0.6, 0.9) for x in (0.01, 0.99)]
    drag(page, "layout-pad", *rows, (0.99, 0.99), (0.01, 0.99), size=40)
    refused(page, "layout", "part of the canvas is bare, and none of the photo is.")


@pytest.mark.long
def test_a_neural_method_runs_to_its_end_and_no_click_or_result_is_lost(page):
    status, notice = page.locator("#make-status"), page.locator("#make-notice")
    use(page, "make", photo := small("leaves"))
    choose_method(page, "gram")
    fill(page, Size=64, Scale=0.5)
    page.click("#make-start")
    expect(status.locator("progress")).to_be_visible()
    fill(page, Seed=2)
    press(page, "make")
    expect(page.locator("#make-view figure.result")).to_contain_text("by gram, with seed 2")
    expect(status).to_contain_text("Done in")
    texture = decoded(result := saved(page, "make-view"))
    np.testing.assert_allclose(texture.mean((0, 1)), photo.mean((0, 1)), atol=0.04)
    assert correlation(texture[1:], texture[:-1]) > 0.6  # it is no longer noise
    expect(notice).to_be_hidden()

    fill(page, Seed=3)
    expect(notice).to_contain_text("The settings have changed")
    page.click("#make-start")
    expect(page.locator("#make-preview img")).to_be_visible()
    expect(status.locator("progress[value]")).to_be_visible()
    page.click("#make-cancel")
    expect(status).to_have_text("Cancelled.")
    expect(page.locator("#make-preview img")).to_have_count(0)
    fill(page, Size="nonsense")  # which is only noticed once the cancelled work has stopped
    refused(page, "make", "nonsense")
    assert saved(page, "make-view") == result


@pytest.mark.long
def test_a_dropped_photo_gives_the_commands_pixels(page, tmp_path):
    use(page, "make", photo := small("leaves"))
    upload(page, "make-maps", **{"swapped.png": photo[..., ::-1]})
    expect(page.locator("#make-listed")).to_contain_text("swapped.png")
    fill(page, Size="128x112", Seed=3)
    choose_method(page, "fast")
    press(page, "make")
    texture, swapped = (decoded(saved(page, "make-view", n)) for n in ("texture.png", "swapped"))
    (tmp_path / "photo.png").write_bytes(encoded(photo))
    line = "-m texjax synth photo.png -o own.png --size 128x112 --seed 3 --tile --preset fast"
    subprocess.run([sys.executable, *line.split()], cwd=tmp_path, check=True)  # the page's programs
    np.testing.assert_allclose(texture, texjax.read_image(tmp_path / "own.png"), atol=1.5 / 255)
    assert correlation(swapped[..., ::-1], texture) > 0.98
    expect(page.locator("#make-view canvas")).to_have_count(0)  # that map is nothing to light


@pytest.mark.long
@pytest.mark.parametrize(("way", "method", "axis"), [("Across", "sharp", 0), ("Down", "fast", 1)])
def test_a_strip_repeats_one_way_and_keeps_its_order_the_other(page, way, method, axis):
    ramp = np.indices((SIDE, SIDE, 1))[axis] / SIDE
    use(page, "make", (small("leaves") + ramp) / 2)
    choose_method(page, method)
    page.get_by_label(way).check()
    fill(page, Size=128)
    press(page, "make")
    profile = decoded(saved(page, "make-view")).mean((1 - axis, 2))
    assert correlation(profile, np.arange(128)) > 0.9
    assert tiles_shown(page)[:2] == ((1, 3), (3, 1))[axis]


@pytest.mark.long
def test_a_photo_alone_is_lit_and_saved_for_an_engine_with_its_grid_and_without_its_stain(page):
    photo = floor(32, 32, shape=(SIDE + 20, SIDE + 20))[13 : 13 + SIDE, 13 : 13 + SIDE]
    photo[44:52, 44:52] = RED
    use(page, "make", photo.clip(0, 1))
    for part in "Joints and stains", "A material for an engine":
        page.get_by_role("button", name=part).click()
    drag(page, "make-stains", (0.47, 0.5), (0.53, 0.5), size=15)
    page.get_by_label("Estimate the missing maps").check()
    fill(page, Size=128)
    (grid := page.get_by_placeholder("4x3, or none")).fill("90x3")
    refused(page, "make", "a grid of 90x3 can't fit")
    grid.fill("3x3")
    press(page, "make")
    expect(page.locator("#make-view .lit")).to_contain_text("normal, height, roughness")
    assert saved(page, "make-view", ".glb").startswith(b"glTF")
    with zipfile.ZipFile(io.BytesIO(saved(page, "make-view", ".zip"))) as archive:
        assert len(archive.namelist()) == 5
        assert not holds(decoded(archive.read("texture_basecolor.png")), RED)


@pytest.mark.long
def test_what_is_brushed_over_goes_and_a_fill_that_is_kept_stays(page):
    photo = small("leaves")
    photo[21:27, 69:75] = RED
    tab(page, "Paint")
    use(page, "remove", photo)
    drag(page, "remove-pad", (0.74, 0.25), (0.76, 0.25))
    drag(page, "remove-pad", (0.25, 0.75))
    for button in "clear", "undo", "undo":
        page.click(f"#remove-pad [data-does={button}]")
    press(page, "remove")
    first = decoded(saved(page, "remove-view"))
    assert not holds(first, RED)
    np.testing.assert_allclose(first[48:], photo[48:], atol=0.6 / 255)

    page.click("#remove-go-on")
    expect(page.locator("#remove-caption")).to_contain_text("mended.png")
    drag(page, "remove-pad", (0.24, 0.75), (0.26, 0.75))
    fill(page, Seed=1)
    press(page, "remove")
    second = decoded(saved(page, "remove-view"))
    assert abs(second - first)[68:76, 20:28].mean() > 0.01
    np.testing.assert_array_equal(second[:48], first[:48])


@pytest.mark.long
def test_labels_lay_a_texture_out(page):
    colours = np.where(np.arange(288)[None, :, None] < 144, [[RED]], [[BLUE]])
    tab(page, "Paint", "Lay out a texture")
    use(page, "layout", colours * (0.5 + example("leaves").mean(-1, keepdims=True) / 2))
    fill(page, Size=256)
    drag(page, "layout-pad", (0.25, 0.5))  # which stands for all the red half
    drag(page, "layout-canvas", (0.01, 0.8), (0.99, 0.8), size=40)
    press(page, "layout")
    red, _, blue = np.moveaxis(decoded(saved(page, "layout-view")), -1, 0)
    assert np.mean((red > blue)[170:]) > 0.9
    assert np.mean((red > blue)[:130]) < 0.05


def leafiness(image):
    return np.mean(image[..., 0] > image[..., 2] + 0.05)


def pick_bin(page, first, second):
    cell = page.locator(f'#explore-matrix [data-row="{first}"][data-column="{second}"]')
    explored(page, cell.click)
    return cell


def slide(page, slider, value):
    return explored(page, lambda: page.locator(f"#{slider} [type=range]").fill(str(value)))


def shown_bins(page):
    texts = page.locator("#explore-matrix button").all_inner_texts()
    return np.float32([text.split()[0] for text in texts])


@pytest.mark.long
def test_the_spots_steer_the_texture_and_a_sliders_box_shows_what_is_applied(page):
    generator = texjax.load_generator("cooc")

    def matrix_of(image):
        return 100 * np.ravel(texjax.cooccurrence_matrix(image, generator.palette))

    plain = explored(page, lambda: tab(page, "Explore"))
    ends = [(slide(page, "explore-mix", end), shown_bins(page)) for end in (0, 1)]
    for (made, own), (_, other) in zip(ends, ends[::-1], strict=True):
        assert abs(matrix_of(made) - own).sum() < abs(matrix_of(made) - other).sum()
    np.testing.assert_array_equal(slide(page, "explore-mix", 0.5), plain)
    for text, end in ("-3", 0), ("7", 1):
        made = explored(page, lambda text=text: type_in(page, "explore-mix", text))
        np.testing.assert_array_equal(made, ends[end][0])
        expect(page.locator("#explore-mix [type=number]")).to_have_value(str(end))
    type_in(page, "explore-mix", "-").blur()
    expect(page.locator("#explore-mix [type=number]")).to_have_value("1")

    spot = page.locator("#explore-exemplar button")
    explored(page, lambda: spot.click(position={"x": 1, "y": 1}))
    np.testing.assert_allclose(shown_bins(page), matrix_of(generator.exemplar[:96, :96]), atol=0.06)
    expect(page.locator(".error, .toast-body")).to_have_count(0)


@pytest.mark.long
def test_each_bin_has_its_own_region_and_a_brush_in_force_is_seen(page):
    ice = int(np.argmin(np.asarray(texjax.load_generator("cooc").palette.centres)[:, 0]))
    plain = explored(page, lambda: tab(page, "Explore"))
    pick_bin(page, 3, 3)
    raised = slide(page, "explore-change", 4)
    assert leafiness(raised[:, -100:]) > leafiness(plain[:, -100:]) + 0.25

    pick_bin(page, ice, ice)
    explored(page, lambda: drag(page, "explore-texture", (0.15, 0.01), (0.15, 0.99), size=30))
    both = slide(page, "explore-change", 4)
    assert leafiness(both[:, :100]) < leafiness(raised[:, :100]) - 0.25
    assert abs(leafiness(both[:, -100:]) - leafiness(raised[:, -100:])) < 0.1
    changes = page.locator("#explore-changes button")
    expect(changes).to_have_text(["×16 under its brush", "×16 everywhere"])

    page.mouse.move(0, 0)
    sheet = screenshot(page.locator("#explore-texture .sheet"))
    white_columns = np.flatnonzero((sheet.min(-1) > 0.9).mean(0) > 0.9) / sheet.shape[1]
    assert abs(white_columns - 0.3).min() < 0.01

    small_one = page.get_by_role("button", name="cooc-small")
    assert abs(explored(page, small_one.click) - plain).mean() > 0.03
    expect(page.locator("#explore-generators [aria-pressed=true]")).to_contain_text("cooc-small")
    again = explored(page, page.locator("#explore-generators button").first.click)
    np.testing.assert_array_equal(again, both)
    reset = page.get_by_role("button", name="Reset the bins")
    np.testing.assert_array_equal(explored(page, reset.click), plain)
    expect(page.locator("#explore-texture polyline")).to_have_count(0)


@pytest.mark.long
def test_a_photo_dropped_on_explore_is_trained_on_and_its_generator_opens(page, tmp_path):
    photo, status = small("ice"), page.locator("#train-status")
    opened = page.locator("#explore-generators [aria-pressed=true]")
    renewed(page, "explore-links", lambda: tab(page, "Explore"))
    for name in "notes.txt", "bad.safetensors":
        upload(page, "explore-run", **{name: b"neither a photo nor a generator"})
        expect(page.locator("#explore-refusal")).to_contain_text(name)
    tab(page, "Train on your own photo")
    expect(page.locator("#train-pad .sheet img")).to_be_visible(timeout=20_000)
    tab(page, "Steer a generator")
    upload(page, "explore-run", **{"pond.png": photo})
    expect(page.locator("#train-caption")).to_be_visible()
    expect(page.locator("#train-caption")).to_contain_text("pond.png")
    page.get_by_label("small: the paper's method").check()
    page.locator("#train-length [type=range]").fill("1")
    page.click("#train-start")
    expect(status.locator("progress")).to_be_visible()
    page.reload()
    tab(page, "Explore", "Train on your own photo")
    expect(status.locator("progress")).to_be_visible()
    page.click("#train-start")
    expect(status).to_contain_text("still under way")
    expect(opened).to_contain_text("pond-small")
    expect(opened).to_be_visible()
    texture = decoded(saved(page, "explore-links"))
    np.testing.assert_allclose(texture.mean((0, 1)), photo.mean((0, 1)), atol=0.08)
    (file := tmp_path / "mine.safetensors").write_bytes(saved(page, "explore-links", "pond-small"))
    np.testing.assert_allclose(texjax.load_generator(file).exemplar, photo, atol=0.6 / 255)

    zone = page.locator("#explore-run input[type=file]")
    zone.set_input_files(texjax.examples.generator_path("expand"))
    expect(page.locator("#explore-refusal")).to_contain_text("only cooc can be explored")
    np.testing.assert_array_equal(explored(page, lambda: zone.set_input_files(file)), texture)
    expect(opened).to_contain_text("mine")
    tab(page, "Make", "Explore", "Train on your own photo")
    page.wait_for_timeout(1000)  # for anything that opening the tab would clear
    expect(page.locator("#train-view .save")).to_be_visible(timeout=5000)
    expect(page.locator(".error")).to_have_count(0)


@pytest.mark.long
def test_a_whole_training_can_be_cancelled_and_other_work_then_starts(page):
    tab(page, "Explore", "Train on your own photo")
    use(page, "train", small("ice"))
    page.get_by_label("small: the paper's method").check()
    page.click("#train-start")
    expect(page.locator("#train-status")).to_contain_text("training: ")
    page.click("#train-cancel")
    expect(page.locator("#train-status")).to_have_text("Cancelled.")
    fill(page, Scale=0.1)
    page.click("#train-start")
    expect(page.locator("#train-status")).to_contain_text("needs 64 pixels", timeout=60_000)


@pytest.mark.long
def test_on_a_dark_phone_results_and_errors_are_in_view_and_so_is_the_chosen_bin(page):
    page.set_viewport_size(NARROW)
    page.emulate_media(color_scheme="dark")
    expect(page.locator("body")).to_have_class(re.compile("dark"))
    fill(page, Size="big")
    page.locator("#make-start").evaluate("button => button.scrollIntoView({ block: 'end' })")
    refused(page, "make", "big")
    for each in "#make-status .error", "#make-view", "input[placeholder^='512']":
        expect(page.locator(each).first).to_be_in_viewport(ratio=0.99)
    for name in "Make", "Paint", "Lay out a texture", "Explore":
        tab(page, name)
        expect(page.locator(".pad .sheet img").locator("visible=true").first).to_be_visible()
        assert page.evaluate("document.documentElement.scrollWidth") <= NARROW["width"]

    chosen = screenshot(pick_bin(page, 1, 1)).mean(-1)
    assert (chosen < 0.1).mean(0).max() > 0.8  # a dark line down a light cell
    for slider in "explore-mix", "explore-change":
        slide(page, slider, 1)
        expect(page.locator(f"#{slider}")).to_be_in_viewport()
        expect(page.locator("#explore-texture .sheet")).to_be_in_viewport(ratio=0.99)


def ask(server, path, method="GET", body=None, **headers):
    connection = http.client.HTTPConnection(urlsplit(server.address).netloc, timeout=60)
    cookie = f"texjax-{urlsplit(server.address).port}={server.address.partition('=')[2]}"
    headers = {"Cookie": cookie} | headers
    try:
        connection.request(method, path, body, {k.replace("_", "-"): v for k, v in headers.items()})
        answer = connection.getresponse()
        return answer.status, answer.read()
    finally:
        connection.close()


def send(server, size):
    head = b'--b\r\nContent-Disposition: form-data; name="files"; filename="mine.png"\r\n\r\n'
    body, kind = head + bytes(size) + b"\r\n--b--\r\n", "multipart/form-data; boundary=b"
    return ask(server, "/gradio_api/upload", "POST", body, Content_Type=kind)


def test_it_serves_no_file_but_its_results_and_to_no_other_site(server):
    (private := server.scratch / "private.txt").write_text("mine")
    (uploaded,) = json.loads(send(server, 10)[1])
    for path in private, uploaded:
        assert ask(server, f"/gradio_api/file={path}")[0] == 404
    assert ask(server, "/results/../../private.txt")[0] == 404
    assert ask(server, "/results/")[0] == 404
    assert ask(server, "/config", Origin=server.origin)[0] == 200
    assert ask(server, "/config", Origin="http://example.invalid")[0] == 403
    assert ask(server, "/config", Host="example.invalid")[0] == 400
    assert json.loads(ask(server, "/config")[1])["analytics_enabled"] is False
    assert urlsplit(server.address).hostname == "127.0.0.1"


@pytest.mark.parametrize("path", ["/", "/config", "/gradio_api/queue/join", "/?token=%C3%A9"])
def test_nothing_is_served_without_the_token(server, path):
    cookie = f"texjax-{urlsplit(server.address).port}=guess"
    assert ask(server, path, Cookie="")[0] == ask(server, path, "POST", Cookie=cookie)[0] == 403


def test_uploads_are_limited(server):
    assert send(server, 201 << 20)[0] == 413
    assert ask(server, "/config")[0] == 200


def test_a_port_that_is_taken_is_named():
    with socket.create_server(("127.0.0.1", 0)) as taken:
        port = taken.getsockname()[1]
        with pytest.raises(texjax.InputError, match=f"can't listen on --port {port}"):
            run(f"ui --port {port}")


def test_ctrl_c_leaves_no_file_and_after_a_restart_an_open_tab_says_so(server, page):
    """This must come last."""
    use(page, "make", small("stones"))
    page.wait_for_timeout(1000)  # A request that fails would have Gradio reload the page later.
    assert list(server.scratch.glob("texjax-*"))
    server.process.send_signal(signal.SIGINT)
    assert server.process.wait(60) == 130
    assert not list(server.scratch.glob("texjax-*"))

    with serving(server.scratch, urlsplit(server.address).port) as again:
        page.context.request.get(
            again.address
        )  # as another tab would, whose cookie this one shares
        refused(page, "make", "has lost this tab's photo")
        page.context.clear_cookies()
        page.click("#make-start")
        expect(page.locator("#restarted")).to_contain_text("photo and maps are gone")
        expect(page.locator("#make-view figure")).to_have_count(0)

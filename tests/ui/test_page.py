"""The page as a user meets it: upload, run, download, and look at the pixels."""

import http.client
import io
import json
import signal
import socket
import zipfile
from pathlib import Path
from urllib.parse import urlsplit

import numpy as np
import pytest
from PIL import Image
from playwright.sync_api import expect

import texjax
from tests.cli.in_process import run
from tests.pictures import example, seam

RED, BLUE = (0.9, 0.1, 0.1), (0.1, 0.1, 0.9)


def upload(page, zone, **files):
    """Each is a picture, or bytes."""
    parts = [{"name": n, "mimeType": "image/png", "buffer": encoded(x)} for n, x in files.items()]
    page.locator(f"#{zone} input[type=file]").set_input_files(parts)


def encoded(picture):
    if isinstance(picture, bytes):
        return picture
    file = io.BytesIO()
    Image.fromarray(np.uint8(np.rint(255 * picture))).save(file, "png")
    return file.getvalue()


def decoded(data):
    return np.float32(Image.open(io.BytesIO(data))) / 255


def use(page, panel, picture, name="photo.png"):
    upload(page, f"{panel}-photo", **{name: picture})
    expect(page.locator(f"#{panel}-caption")).to_contain_text(f"Using {name}")


def fill(page, **boxes):
    for label, text in boxes.items():
        page.get_by_label(label, exact=True).locator("visible=true").fill(str(text))


def press(page, panel, outcome="Done in"):
    page.click(f"#{panel}-start")
    expect(page.locator(f"#{panel}-status")).to_contain_text(outcome)


def saved(page, place):
    with page.expect_download() as download:
        page.locator(f"#{place} .links a").first.click()
    return Path(download.value.path()).read_bytes()


def brush(page, pad, *points, size=None):
    """Points are (x, y), as shares of the picture."""
    if size:
        page.locator(f"#{pad} input[type=range]").fill(str(size))
    sheet = page.locator(f"#{pad} .sheet")
    sheet.scroll_into_view_if_needed()
    box = sheet.bounding_box()
    for number, (x, y) in enumerate(points):
        page.mouse.move(box["x"] + x * box["width"], box["y"] + y * box["height"])
        if not number:
            page.mouse.down()
    page.mouse.up()


def tab(page, *names):
    for name in names:
        page.get_by_role("tab", name=name, exact=True).click()


def test_a_dropped_photo_gives_the_commands_pixels_laid_3x3_and_with_its_maps(page, tmp_path):
    photo, name = example("leaves"), '<img src=x onerror="throw 1">.png'
    upload(page, "make-photo", **{name: photo})
    expect(page.locator("#make-caption")).to_contain_text("288x288")
    use(page, "make", photo, "a &amp; b.png")
    page.get_by_text("Normal, roughness and other maps").click()
    upload(page, "make-maps", **{"swapped.png": photo[..., ::-1]})
    expect(page.locator("#make-listed")).to_contain_text("swapped.png")
    fill(page, Size="384x320", Seed=3)
    press(page, "make")

    with zipfile.ZipFile(io.BytesIO(saved(page, "make-view"))) as archive:
        texture, swapped = (decoded(archive.read(name)) for name in archive.namelist())
    (tmp_path / "photo.png").write_bytes(encoded(photo))
    run(f"synth {tmp_path}/photo.png -o {tmp_path}/own.png --size 384x320 --seed 3 --tile")
    np.testing.assert_allclose(texture, texjax.read_image(tmp_path / "own.png"), atol=1.5 / 255)
    assert np.corrcoef(swapped[..., ::-1].ravel(), texture.ravel())[0, 1] > 0.98
    assert seam(texture) < 1.3
    widths = page.locator("#make-view .nine img").evaluate_all(
        "all => Promise.all(all.map(each => each.decode().then(() => each.naturalWidth)))"
    )
    assert widths == [384] * 9


def test_bad_input_gets_the_commands_message_and_the_page_goes_on(page, server):
    upload(page, "make-photo", **{"notes.png": b"not a picture"})
    error = page.locator("#make-caption .error")
    expect(error).to_contain_text("notes.png")
    assert str(server.scratch) not in error.inner_text()
    for boxes, message in [
        ({"Size": "<b>big</b>"}, "<b>big</b>"),
        ({"Size": "384x320", "Scale": "half"}, "the scale must be a number above 0, not half."),
        ({"Scale": "", "Seed": -1}, "--seed"),
    ]:
        fill(page, **boxes)
        press(page, "make", message)
    fill(page, Seed=0)
    page.click("#make-examples [data-name=leaves]")
    press(page, "make")
    assert decoded(saved(page, "make-view")).shape == (320, 384, 3)


def test_notes_and_the_device_are_shown_beside_a_result(page):
    use(page, "make", np.tile(example("leaves"), (3, 3, 1)))
    fill(page, Size=64)
    press(page, "make")
    expect(page.locator("#make-status")).to_contain_text("note: the exemplar is far larger")
    expect(page.locator("#make-status")).to_contain_text("device: ")


def test_long_work_shows_progress_and_a_preview_and_can_be_cancelled(page):
    page.get_by_label("Method").locator("visible=true").click()
    page.get_by_role("option", name="gram").click()
    fill(page, Size=128, Scale=0.25)
    page.click("#make-start")
    expect(page.locator("#make-status progress[value]")).to_be_visible()
    expect(page.locator("#make-view figure.preview img")).to_be_visible()
    page.click("#make-cancel")
    expect(page.locator("#make-status")).to_have_text("Cancelled.")
    expect(page.locator("#make-view .links")).to_have_count(0)
    fill(page, Size="nonsense")  # which is only noticed once the cancelled work has stopped
    press(page, "make", "nonsense")


@pytest.mark.long
def test_what_is_brushed_over_goes_and_the_rest_stays(page):
    photo = np.array(example("leaves"))
    photo[62:82, 206:226] = RED
    tab(page, "Paint")
    use(page, "remove", photo)
    press(page, "remove", "brush over what should go first.")
    brush(page, "remove-pad", (0.25, 0.75))
    page.click("#remove-pad [data-does=undo]")
    brush(page, "remove-pad", (0.73, 0.25), (0.77, 0.25))
    press(page, "remove")
    mended = decoded(saved(page, "remove-view"))
    assert np.linalg.norm(mended - np.reshape(RED, (1, 1, 3)), axis=-1).min() > 0.3
    np.testing.assert_allclose(mended[144:], photo[144:], atol=0.6 / 255)


def test_labels_lay_a_texture_out(page):
    colours = np.where(np.arange(288)[None, :, None] < 144, [[RED]], [[BLUE]])
    tab(page, "Paint", "Lay out a texture")
    use(page, "layout", colours * (0.5 + example("leaves").mean(-1, keepdims=True) / 2))
    fill(page, Size=256)
    brush(page, "layout-pad", (0.25, 0), (0.25, 0.99), size=40)
    brush(page, "layout-canvas", (0.01, 0.8), (0.99, 0.8), size=40)
    press(page, "layout")
    red, _, blue = np.moveaxis(decoded(saved(page, "layout-view")), -1, 0)
    assert np.mean((red > blue)[170:]) > 0.9
    assert np.mean((red > blue)[:130]) < 0.3


def explored(page, action):
    """The texture once `action` has changed it."""
    link = page.locator("#explore-status .links a")
    before = link.get_attribute("href") if link.count() else ""
    action()
    expect(link).not_to_have_attribute("href", before)
    return decoded(saved(page, "explore-status"))


@pytest.mark.long
def test_exploring_changes_the_texture_where_and_how_it_is_asked_to(page):
    generator = texjax.load_generator("cooc")
    count = len(generator.palette.centres)
    ice = int(np.argmin(np.asarray(generator.palette.centres)[:, 0]))

    def slide(label, value):
        return explored(page, lambda: page.get_by_label(f"range slider for {label}").fill(value))

    def matrix_of(image):
        return 100 * np.ravel(texjax.cooccurrence_matrix(image, generator.palette))

    def leafiness(image):
        return np.mean(image[..., 0] > image[..., 2] + 0.05)

    def shown():
        return np.float32(page.locator("#explore-matrix button").all_inner_texts())

    plain = explored(page, lambda: tab(page, "Explore"))
    expect(page.locator("#explore-matrix button")).to_have_count(count**2)
    expect(page.locator("#explore-matrix i")).to_have_count(2 * count)
    ends = [(matrix_of(slide("From A to B", end)), shown()) for end in "01"]
    for (made, own), (_, other) in zip(ends, ends[::-1], strict=True):
        assert abs(made - own).sum() < abs(made - other).sum()
    np.testing.assert_array_equal(slide("From A to B", "0.5"), plain)

    chosen = page.locator(f'#explore-matrix [data-row="{ice}"][data-column="{ice}"]')
    explored(page, chosen.click)
    assert leafiness(slide("Lower or raise it", "-4")) > leafiness(plain) + 0.25
    brushed = explored(
        page, lambda: brush(page, "explore-texture", (0.15, 0.01), (0.15, 0.99), size=30)
    )
    assert leafiness(brushed[:, :100]) > leafiness(plain[:, :100]) + 0.25
    assert abs(leafiness(brushed[:, -100:]) - leafiness(plain[:, -100:])) < 0.1

    explored(page, page.get_by_role("button", name="Reset the bins").click)
    spot = page.locator("#explore-exemplar button")
    moved = explored(page, lambda: spot.click(position={"x": 1, "y": 1}))
    np.testing.assert_allclose(shown(), matrix_of(generator.exemplar[:96, :96]), atol=0.06)
    assert abs(moved - plain).mean() > 0.01


def test_explore_opens_a_dropped_run_and_refuses_another_kind(page):
    explored(page, lambda: tab(page, "Explore"))
    zone = page.locator("#explore-run input[type=file]")
    shipped = Path(texjax.__file__).parents[1] / "pretrained"
    zone.set_input_files(shipped / "expand.safetensors")
    expect(page.locator("#explore-status .error")).to_contain_text("only cooc can be explored")
    picture = page.locator("#explore-exemplar img")
    before = picture.get_attribute("src")
    assert explored(page, lambda: zone.set_input_files(shipped / "cooc.safetensors")).std() > 0.05
    assert picture.get_attribute("src") != before


def test_a_narrow_screen_needs_no_sideways_scrolling(page):
    page.set_viewport_size({"width": 390, "height": 800})
    for name in "Make", "Paint", "Lay out a texture", "Explore":
        tab(page, name)
        expect(page.locator(".pad .sheet img").locator("visible=true").first).to_be_visible()
        assert page.evaluate("document.documentElement.scrollWidth") <= 390


def ask(server, path, method="GET", body=None, **headers):
    connection = http.client.HTTPConnection(urlsplit(server.address).netloc, timeout=60)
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
    assert ask(server, "/config", Origin=server.address)[0] == 200
    assert ask(server, "/config", Origin="http://example.invalid")[0] == 403
    assert ask(server, "/config", Host="example.invalid")[0] == 400
    assert json.loads(ask(server, "/config")[1])["analytics_enabled"] is False
    assert urlsplit(server.address).hostname == "127.0.0.1"


def test_uploads_are_limited(server):
    assert send(server, 201 << 20)[0] == 413
    assert ask(server, "/config")[0] == 200


def test_a_port_that_is_taken_is_named():
    with socket.create_server(("127.0.0.1", 0)) as taken:
        port = taken.getsockname()[1]
        with pytest.raises(texjax.InputError, match=f"can't listen on --port {port}"):
            run(f"ui --port {port}")


def test_ctrl_c_stops_it_with_a_browser_open_and_leaves_no_file(server, page):
    """This must come last."""
    assert list(server.scratch.glob("texjax-*"))
    server.process.send_signal(signal.SIGINT)
    assert server.process.wait(60) == 130
    assert not list(server.scratch.glob("texjax-*"))

"""What a user does on the page."""

import io
import re
from pathlib import Path

import numpy as np
from PIL import Image
from playwright.sync_api import expect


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


def choose_method(page, name):
    page.get_by_label("Method", exact=True).locator("visible=true").click()
    page.get_by_role("option", name=name).click()


def renewed(page, place, action):
    """Do `action`, and wait until what can be saved at `place` is another file."""
    link = page.locator(f"#{place} .save").first
    before = link.get_attribute("href") if link.count() else ""
    action()
    expect(link).to_have_attribute("href", re.compile(f"^(?!{before}$)"))


def press(page, panel):
    renewed(page, f"{panel}-view", page.locator(f"#{panel}-start").click)


def refused(page, panel, message):
    """Press the panel's button, and wait for this error."""
    page.click(f"#{panel}-start")
    expect(page.locator(f"#{panel}-status .error")).to_contain_text(message)
    assert_in_the_pages_terms(page.locator(f"#{panel}-status").inner_text())


def assert_in_the_pages_terms(text):
    assert not re.search(r"--[a-z]|/\w+/|#[0-9a-f]{6}|label", text)


def saved(page, place, name=""):
    with page.expect_download() as download:
        page.locator(f"#{place} .save", has_text=name).first.click()
    return Path(download.value.path()).read_bytes()


def drag(page, pad, *points, size=None):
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


def type_in(page, slider, text):
    """Key by key, over what its box holds."""
    box = page.locator(f"#{slider} [type=number]")
    box.select_text()
    box.press_sequentially(text)
    return box


def explored(page, action):
    """The texture once `action` has changed it."""
    renewed(page, "explore-links", action)
    return decoded(saved(page, "explore-links"))


def screenshot(locator):
    return decoded(locator.screenshot())[..., :3]


def contrasts(page):
    """WCAG's ratio for each text that can be seen, placeholders too, against what is behind it."""
    return page.evaluate(
        """() => {
          const pen = document.createElement("canvas").getContext("2d");
          const luminance = (colours) => {
            for (pen.fillStyle of ["white", ...colours]) pen.fillRect(0, 0, 1, 1);
            const [r, g, b] = [...pen.getImageData(0, 0, 1, 1).data].map((x) =>
              x < 11 ? x / 3294.6 : ((x / 255 + 0.055) / 1.055) ** 2.4);
            return 0.2126 * r + 0.7152 * g + 0.0722 * b + 0.05;
          };
          const behind = (e) =>
            e ? [...behind(e.parentElement), getComputedStyle(e).backgroundColor] : [];
          const ratios = {};
          for (const e of document.querySelectorAll(".gradio-container *:not(:disabled)")) {
            const own = [...e.childNodes].filter((n) => n.nodeType == 3).map((n) => n.data);
            const text = e.placeholder || own.join("").trim();
            const style = getComputedStyle(e, e.placeholder ? "::placeholder" : null);
            const seen = e.checkVisibility({ opacityProperty: true, visibilityProperty: true });
            if (!text || !seen || style.fontSize == "0px") continue;
            if (e.closest("[aria-hidden=true]")) continue;
            const pair = [behind(e), [...behind(e), style.color]].map(luminance);
            ratios[text] = Math.max(...pair) / Math.min(...pair);
          }
          return ratios;
        }"""
    )

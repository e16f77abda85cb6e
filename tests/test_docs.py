"""Every example in the manual runs, and every link in it leads somewhere."""

import itertools
import re
import shutil
from contextlib import suppress
from pathlib import Path

import numpy as np
import pytest

import texjax
from run import TASKS
from tests.cli.in_process import run
from tests.pictures import example, swaying
from tests.release.interface import PAGES, ROOT, examples
from texjax.cli.options import spread_maps
from texjax.runtime import devices

MARKS = {
    **dict.fromkeys(("materials.md", "video.md", "walkthrough.md"), pytest.mark.long),
    **dict.fromkeys(("generators.md", "compression.md", "devices.md"), pytest.mark.exhaustive),
}


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", page.read_text("utf-8"), re.DOTALL)


LINES = [
    line.partition("#")[0].strip().removeprefix(".venv/bin/")
    for page in PAGES
    for block in blocks(page, "sh")
    for line in block.replace("\\\n", "").splitlines()
]
# A release's examples must still run. Those that today's manual has kept are run only once.
TODAY = {text for _, _, text in examples(PAGES)}
DROPPED = [
    row for row in examples(ROOT.glob("tests/release/*/examples.txt")) if row[2] not in TODAY
]
COMMANDS = [line for line in (*LINES, *TASKS["demo"][1]) if line.startswith("texjax ")]
COMMANDS += [text for _, language, text in DROPPED if language == "sh"]


def supply(name):
    """A file of the kind that an example means by this name."""
    rows = np.indices((288, 288, 1))[0] / 287
    if name.endswith(".mp4"):
        texjax.write_clip(name, swaying(20))
    elif name.endswith(".texjax"):
        shutil.copy(ROOT / "tests" / "representation" / "picture-v1.texjax", name)
    elif name == "run":
        Path(name).mkdir()
        shutil.copy(texjax.examples.generator_path("expand"), "run/generator.safetensors")
    elif name == "photos":
        Path(name).mkdir()
        texjax.write_image("photos/leaves.png", example("leaves"))
    elif name == "angled.jpg":
        texjax.write_image(name, np.tile(example("leaves"), (2, 2, 1)))
    elif re.search(r"(labels|graffiti|gradient|circles)\.png", name):
        texjax.write_image(name, np.float32(rows > 0.8) if re.search("lab|graf", name) else rows)
    elif name.endswith((".png", ".jpg")):
        texjax.write_image(name, example("leaves"))


def prepared(command):
    """Its arguments, once the files that it reads are there."""
    words = command.split()[1:]
    for before, word in itertools.pairwise(words):
        if before != "-o":
            supply(word)
    return " ".join(spread_maps(words))


@pytest.fixture(autouse=True)
def _in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.mark.parametrize(
    "page",
    [
        pytest.param(page, id=page.name, marks=MARKS.get(page.name, ()))
        for page in PAGES
        if blocks(page, "python")
    ],
)
def test_the_python_examples_run(page):
    for block in blocks(page, "python"):
        for name in re.findall(r'read_clip\("(.*?)"', block):
            supply(name)
        exec(block, {})


@pytest.mark.long
def test_the_released_python_examples_that_the_manual_has_dropped_still_run():
    supply("leaves.mp4")
    for _, language, block in DROPPED:
        if language == "python":
            exec(block, {})


@pytest.mark.parametrize("command", COMMANDS)
def test_a_command_passes_its_checks_and_starts_work(command, monkeypatch, resnet18, vgg):
    started = []

    def start():
        started.append(command)
        raise InterruptedError

    monkeypatch.setattr(devices, "announce_device", start)
    monkeypatch.setattr("texjax.cli.files.load_backbone", lambda *_, **__: vgg)
    with suppress(InterruptedError):
        run(prepared(command) + " --port 0" * (command == "texjax ui"))
    assert started


@pytest.mark.exhaustive
@pytest.mark.parametrize("command", [each for each in COMMANDS if each != "texjax ui"])
def test_a_command_writes_its_result(command, resnet18):
    """With two steps where it would take hundreds. `tests/ui` runs the page."""
    neural = re.search(r"--method|transfer|edit", command)
    brief = " --steps 2" * bool(neural or " train " in command)
    run(prepared(command) + brief + " --backbone resnet18" * bool(neural))
    output = Path(re.search(r" -o (\S+)", command)[1])
    assert list(Path().glob(f"{output.stem}*{output.suffix}"))


def test_no_example_is_of_a_kind_that_goes_untested():
    """`.ci/run` runs the tasks, and `tests/experiments` the scripts."""
    kinds = {k for page in PAGES for k in re.findall(r"```(\w+)", page.read_text("utf-8"))}
    assert kinds <= {"python", "sh", "text"}
    for program, first, *rest in (line.split() for line in LINES if line not in COMMANDS):
        assert program in ("python", "python3")
        script = rest[0].replace(".", "/") + ".py" if first == "-m" else first
        assert rest[0] in TASKS if first == "run.py" else (ROOT / script).exists()


def test_every_link_leads_to_a_file_and_a_heading():
    def anchors(page):
        headings = re.findall(r"^#+ (.*)", page.read_text("utf-8"), re.MULTILINE)
        return [re.sub(r"[^\w -]", "", each).lower().replace(" ", "-") for each in headings]

    links = [
        (page.parent / (file or page.name), anchor)
        for page in PAGES
        for file, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)", page.read_text("utf-8"))
    ]
    assert links
    assert [(f, a) for f, a in links if not f.exists() or (a and a not in anchors(f))] == []

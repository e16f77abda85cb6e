"""Every example in the manual runs, and every link in it leads somewhere."""

import itertools
import pkgutil
import re
import shutil
from contextlib import suppress
from importlib.util import find_spec
from pathlib import Path

import jax
import numpy as np
import pytest

import texjax
from run import TASKS
from tests.cli.in_process import run
from tests.end_to_end import quick_compiling, traced, without_flow  # noqa: F401
from tests.pictures import example, swaying
from tests.release.interface import PAGES, ROOT, examples
from texjax.cli.options import spread_maps
from texjax.runtime import devices

LEAVES = example("leaves")
TODAY = examples(PAGES)
# A release's examples must still run. One that today's manual has kept is run only once.
EXAMPLES = dict.fromkeys(
    row[1:] for row in (*TODAY, *examples(ROOT.glob("tests/release/*/examples.txt")))
)
BLOCKS = [text for language, text in EXAMPLES if language == "python"]
LINES = [text.removeprefix(".venv/bin/") for language, text in EXAMPLES if language == "sh"]
COMMANDS = [line for line in (*LINES, *TASKS["demo"][1]) if line.startswith("texjax ")]

# Smaller numbers, for the Python examples that would take longer to run than to compile.
BRIEFER = {
    "range(10)": "range(2)",
    "rehearsals=4": "rehearsals=1",
    "(240, 320), 50,": "(64, 64), 6,",
    "compress(key, image, ratio=0.01)": "compress(key, image[:64, :64], ratio=0.4)",
    "summarise(key, image,": "summarise(key, image[:64, :64],",
    "summary, (512, 512)": "summary, (64, 64)",
    "[:192, :192]": "[:48, :48]",
    "(192, 288)": "(48, 48)",
    "[:256:2, :256:2]": "[:32:2, :32:2]",
    "steps=60,": 'steps=2, layers=["relu1_1"],',
    "steps=60)": "steps=2)",
    "[:288:3, :288:3]": "[:48:3, :48:3]",
    "key, start, loss, steps=400": "key, start, loss, steps=2",
    '("sliced_wasserstein",))': '("sliced_wasserstein",), layers=["relu1_1"])',
    '"relu1_1", "relu2_1", "relu3_1"\n': '("relu1_1",)\n',
    "(key, 2000)": "(key, 2)",
    "(key, 200)": "(key, 2)",
}
# And for the commands, the side of their photos and further flags. The last match counts.
SMALLER = {
    "synth|material": (288, "--size 96"),
    "extend": (288, "--size 320"),
    "--method": (64, "--steps 2 --backbone resnet18 --size 64"),
    "synth leaves .*--method": (64, "--steps 2 --backbone resnet18 --size 64 --scale 0.25"),
    "transfer": (64, "--steps 2 --backbone resnet18"),
    "edit": (32, "--steps 1 --backbone resnet18"),
    "train": (128, "--steps 2"),
    "sample": (64, "--size 64"),
    "video": (64, "--size 64 --frames 6"),
    " compress": (64, "--ratio 0.4"),
}


def supply(name, photo):
    """Write a file of the kind that an example means by this name."""
    rows = np.indices((*photo.shape[:2], 1))[0] / (len(photo) - 1)
    if name.endswith(".mp4"):
        texjax.write_clip(name, swaying(6, 64))
    elif name.endswith(".texjax"):
        Path(name).write_bytes(texjax.compress(jax.random.key(0), photo[:64, :64]).data)
    elif name == "run":
        Path(name).mkdir()
        shutil.copy(texjax.examples.generator_path("expand"), "run/generator.safetensors")
    elif name == "photos":
        Path(name).mkdir()
        texjax.write_image("photos/leaves.png", photo)
    elif name == "angled.jpg":
        texjax.write_image(name, np.tile(photo, (2, 2, 1)))
    elif re.search(r"(labels|graffiti|gradient|circles)\.png", name):
        texjax.write_image(name, np.float32(rows > 0.8) if re.search("lab|graf", name) else rows)
    elif name.endswith((".png", ".jpg")):
        texjax.write_image(name, photo)


def prepared(command, photo=LEAVES):
    """Supply the files that a command reads, and return its arguments."""
    words = command.split()[1:]
    for before, word in itertools.pairwise(words):
        if before != "-o":
            supply(word, photo)
    return " ".join(spread_maps(words))


@pytest.fixture(autouse=True)
def _in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def title(block):
    pages = [page for page, _, text in TODAY if text == block]
    return pages[0] if pages else "released"


@pytest.mark.long
@pytest.mark.parametrize("block", BLOCKS, ids=title)
def test_a_python_example_runs(block):
    for name in re.findall(r'read_clip\("(.*?)"', block):
        supply(name, LEAVES)
    for usual, brief in BRIEFER.items():
        block = block.replace(usual, brief)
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


@pytest.mark.long
@pytest.mark.parametrize("command", [each for each in COMMANDS if each != "texjax ui"])
def test_a_command_writes_its_result(command, resnet18, monkeypatch):
    """It is run small, with two steps where it would take hundreds. `tests/ui` runs the page.

    The guided method takes minutes to compile, so here it is only traced. `tests/neural` runs it.
    """
    if re.search("guided|transfer|edit", command):
        for work in "methods.run_request", "optimising.run_transfer", "optimising.run_edit":
            name = f"texjax.synthesis.{work}"
            monkeypatch.setattr(name, traced(pkgutil.resolve_name(name)))
    matches = [row for pattern, row in SMALLER.items() if re.search(pattern, command)]
    side, flags = matches[-1] if matches else (288, "")
    photo = LEAVES[:side, : side + 8]
    run(f"{prepared(command, photo)} {flags}")  # where a flag comes twice, the last counts
    output = Path(re.search(r" -o (\S+)", command)[1])
    results = list(Path().glob(f"{output.stem}*{output.suffix}"))
    assert results
    if re.search("transfer|edit", command):  # whose results have the size of their subject
        assert texjax.read_image(results[0]).shape == photo.shape


def test_no_example_is_of_a_kind_that_goes_untested():
    """`.ci/run` runs the tasks, and `tests/experiments` the scripts."""
    kinds = {k for page in PAGES for k in re.findall(r"```(\w+)", page.read_text("utf-8"))}
    assert kinds <= {"python", "sh", "text"}
    for program, first, *rest in (line.split() for line in LINES if line not in COMMANDS):
        assert program in ("python", "python3")
        if first == "-m":
            assert find_spec(rest[0])
        else:
            assert rest[0] in TASKS if first == "run.py" else (ROOT / first).exists()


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

"""Run every job for a fixed seed, through public names alone, so that any release can.

python cases.py FOLDER [PATTERN] [ROUNDS] keeps each job's arrays, and its best time after the first
round, in FOLDER/JOB.npz. PATTERN is a regular expression for the jobs' names.
"""

import re
import sys
import time
from collections.abc import Callable
from functools import cache, partial
from pathlib import Path

import jax
import numpy as np

import texjax

KEY = jax.random.key(7)
LEAVES, BRICKS, STONES = (
    texjax.read_image(texjax.examples.path(name)) for name in ("leaves", "bricks", "stones")
)
SMALL = LEAVES[:96, :96]
ROWS, COLUMNS = np.indices((96, 96, 1), np.float32)[:2] / 95
LABELS = np.float32(ROWS > 0.5), np.float32(COLUMNS > 0.4)
HOLE = np.hypot(ROWS - 0.5, COLUMNS - 0.5) < 0.2
CUT_OUT = np.dstack([LEAVES[:192, :192], ~HOLE.repeat(2, 0).repeat(2, 1)]).astype(np.float32)
MATERIAL = texjax.Material(BRICKS, {"normal": BRICKS / 4 + 0.4, "height": BRICKS[..., :1]})
CLIP = np.stack([np.roll(LEAVES[:128, :128], t % 3, 0) for t in range(8)])

vgg = cache(texjax.load_vgg19)
resnet = cache(partial(texjax.load_backbone, "resnet18"))
patch = partial(texjax.synthesize, KEY, preset="fast")


def neural(method: str, exemplar: object = SMALL, side: int = 96, **options: object) -> object:
    return patch(exemplar, (side, side), method=method, steps=3, backbone=vgg(), **options)


def training(name: str, **settings: object) -> Callable[[], object]:
    """Three steps at the start, and one from the middle, where other terms are in force."""
    model = texjax.make_model(name, batch=2, **settings)
    step, gradients = jax.jit(model.step), jax.jit(model.gradients)

    def run() -> object:
        state = model.init(KEY, SMALL, backbone=vgg() if model.needs_backbone else None)
        late = gradients(KEY, state._replace(step=state.step + model.steps // 32 * 16 - 1))
        history = []
        for key in jax.random.split(KEY, 3):
            state, terms = step(key, state)
            history.append(terms)
        flat = np.concatenate([np.ravel(leaf) for leaf in jax.tree.leaves(late[0])])
        picture = model.sample(KEY, state.weights, (70, 100))
        return {"late": (flat, late[2]), "history": history, "picture": picture}

    return run


def shipped(name: str) -> object:
    return texjax.load_generator(name).sample(KEY, (512, 512))


def regrown(preset: str) -> object:
    summary = texjax.summarise(KEY, SMALL, ratio=0.5, side=32, preset=preset)
    return summary.corners, texjax.regrow(KEY, summary, (96, 128), preset=preset)


def recoded() -> object:
    data = texjax.compress(KEY, np.tile(STONES, (2, 2, 1)), ratio=0.01).data
    return np.frombuffer(data, np.uint8), texjax.decompress(data)


FAST, PAPER = {"rehearsals": 4}, {"preset": "paper", "crop": 64, "width": 2}
JOBS: dict[str, Callable[[], object]] = {
    "patch": lambda: patch(LEAVES, (512, 512)),
    "patch-large": lambda: patch(LEAVES, (1024, 1024), scale=2),
    "patch-tile": lambda: patch(MATERIAL, (300, 400), tile=True),
    "patch-labels": lambda: patch(LEAVES, (256, 256), labels=LABELS, progression=("auto", ROWS)),
    "patch-orientation": lambda: patch(MATERIAL, (256, 256), orientation=ROWS),
    "patch-blend": lambda: patch([CUT_OUT, STONES], (256, 256), flips=True),
    "patch-paper": lambda: patch(SMALL, (100, 100), preset="paper", tile=True),
    "inpaint": lambda: texjax.inpaint(KEY, CUT_OUT, preset="fast"),
    "seamless": lambda: texjax.seamless(KEY, MATERIAL, preset="fast"),
    "neural-gram": lambda: neural("gram"),
    "neural-gram-paper": lambda: neural("gram", [SMALL, STONES[:64, :64]], preset="paper"),
    "neural-gram-blocks": lambda: neural("gram", side=160, memory=0.07, tile=True),
    "neural-deepcorr": lambda: neural("deepcorr", BRICKS[:128, :128], tile=True),
    "neural-deepcorr-paper": lambda: neural("deepcorr", preset="paper"),
    "neural-guided": lambda: neural("guided"),
    "neural-guided-labels": lambda: neural("guided", labels=LABELS, orientation=ROWS),
    "neural-guided-paper": lambda: neural("guided", preset="paper", progression=(ROWS, COLUMNS)),
    "neural-transfer": lambda: texjax.transfer(KEY, SMALL, ROWS, steps=3, backbone=vgg()),
    "neural-edit": lambda: texjax.edit(KEY, SMALL, labels=LABELS, steps=2, backbone=resnet()),
    "neural-inpaint": lambda: texjax.inpaint(KEY, CUT_OUT, method="guided", steps=2),
    **{f"train-{name}": training(name, **FAST) for name in texjax.examples.GENERATORS},
    "train-spade-orientation": training("spade", guide="orientation", **FAST),
    **{f"train-{name}-paper": training(name, **PAPER) for name in texjax.examples.GENERATORS},
    **{f"sample-{name}": partial(shipped, name) for name in texjax.examples.GENERATORS},
    "summary": partial(regrown, "fast"),
    "summary-paper": partial(regrown, "paper"),
    "codec": recoded,
    "video": lambda: list(texjax.animate(KEY, CLIP, (96, 160), 4, loop=True)),
    "video-paper": lambda: list(texjax.animate(KEY, CLIP, (64, 64), 2, preset="paper")),
    "compare": lambda: texjax.compare(LEAVES, STONES),
}


def main(folder: str, pattern: str = "", rounds: str = "1") -> None:
    Path(folder).mkdir(parents=True, exist_ok=True)
    for name in filter(re.compile(pattern).search, JOBS):
        seconds = []
        for _ in range(int(rounds)):
            start = time.perf_counter()
            arrays = jax.device_get(jax.tree.leaves(JOBS[name]()))
            seconds.append(time.perf_counter() - start)
        np.savez(Path(folder, name), *arrays, seconds=min(seconds[1:] or seconds))


if __name__ == "__main__":
    main(*sys.argv[1:])

"""Train the published `cooc`, `expand` and TextureNet, each beside its small preset.

That shows what size is worth. A run that the time doesn't suffice for is saved, drawn and scored as
it stands, and goes on when the command is given again. The scores are those of `texjax.compare`.
"""

import signal
import time
from contextlib import suppress
from functools import partial
from unittest.mock import patch

import jax
import numpy as np

import texjax
from experiments.accelerator.cases import UNFINISHED, Case, Outcome, Setting, judged, narrowed

_TRAINING = 0.8  # of the time. The rest is for saving, drawing and scoring.


def train(name: str, preset: str, setting: Setting) -> Outcome:
    model, key = narrowed(name, preset, setting), jax.random.key(0)
    exemplar, folder = setting.exemplar(setting.side(2048, 96)), setting.work / f"{name}-{preset}"
    steps, reports = setting.side(model.steps, 2), []
    stop = time.time() + _TRAINING * (setting.deadline - time.time())

    def progress(done: float, _: float) -> None:
        reports.append((done, time.time()))
        if time.time() > stop and done < steps:
            signal.raise_signal(signal.SIGINT)  # on which `train` saves the run, and then stops

    network = setting.backbone() if model.needs_backbone else None
    options = {"folder": folder, "steps": steps, "checkpoint_every": 10_000, "backbone": network}
    signal.signal(signal.SIGINT, signal.default_int_handler)  # A job in the background ignores it.
    # A run's own previews would need imagecodecs, which a card's machine may lack.
    with suppress(KeyboardInterrupt), patch("texjax.training.records.write_image"):
        texjax.train(key, model, exemplar, progress=progress, **options)

    generator = texjax.load_generator(folder)
    picture = np.asarray(generator.sample(key, (setting.side(512, 64),) * 2))
    scores = texjax.compare(generator.exemplar, picture)._asdict()
    figures = {each: scores[each] for each in ("tqc", "wasserstein", "sharpness", "copied")}
    done = reports[-1][0] if reports else steps
    if len(reports) > 1:
        figures["ms_a_step"] = 1e3 * np.median(np.divide(*np.diff(reports, axis=0).T[::-1]))
    outcome = judged(picture=picture, steps_done=done, steps_wanted=steps, **figures)
    return outcome if done == steps else outcome._replace(verdict=UNFINISHED)


def cases() -> list[Case]:
    names = [(name, x) for x in ("paper", "small") for name in ("cooc", "expand", "texturenet")]
    return [Case(f"{name} {preset}", partial(train, name, preset)) for name, preset in names]

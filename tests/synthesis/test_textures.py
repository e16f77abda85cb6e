import subprocess
import sys

import jax
import numpy as np
import pytest

import texjax
from texjax.neural import gram
from texjax.synthesis import textures

GOOD = {"key": jax.random.key(0), "exemplar": np.zeros((40, 40, 3), np.float32), "shape": (8, 8)}
HOLED = np.dstack([GOOD["exemplar"], 1 - np.eye(40)])
MATERIAL = texjax.Material(HOLED, {"height": HOLED})


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"key": 0}, "jax.random.key"),
        ({"key": jax.random.split(GOOD["key"])}, "vmap"),
        ({"exemplar": "wall.png"}, "read_image"),
        ({"exemplar": np.zeros((40, 40))}, "channels"),
        ({"exemplar": np.zeros((40, 40, 3), np.uint8)}, "255"),
        ({"exemplar": np.full((40, 40, 3), 200.0)}, "0..1"),
        ({"exemplar": np.full((40, 40, 3), np.nan)}, "NaN"),
        ({"exemplar": np.zeros((40, 15, 3))}, "15x40"),
        ({"exemplar": np.zeros((40, 40, 4))}, "transparent everywhere"),
        ({"exemplar": []}, "1 to 16"),
        ({"exemplar": [HOLED, HOLED[:9]]}, "exemplar 1 is 40x9"),
        ({"exemplar": [HOLED, HOLED], "progression": ("auto", HOLED)}, "only one exemplar"),
        ({"exemplar": [MATERIAL, MATERIAL]}, "goes alone"),
        ({"exemplar": MATERIAL, "method": "gram"}, "can't carry maps"),
        ({"exemplar": MATERIAL, "preset": "paper"}, "can't carry maps"),
        ({"exemplar": texjax.Material(HOLED, [HOLED])}, "dict"),
        ({"exemplar": texjax.Material(HOLED, {"height": HOLED[:30]})}, "height is 40x30"),
        ({"exemplar": texjax.Material(HOLED, {"height": np.nan * HOLED})}, "height has NaN"),
        ({"memory": 0}, "gigabytes"),
        ({"shape": 512}, "height, width"),
        ({"shape": (8.5, 8)}, "whole numbers"),
        ({"shape": (0, 8)}, "8x0"),
        ({"shape": (900_000, 900_000)}, "smaller size"),
        ({"shape": (5000, 5000), "method": "gram"}, "smaller size"),
        ({"method": "quilt"}, "patch, gram"),
        ({"preset": "better"}, "fast, best, paper"),
        ({"steps": 5}, "no steps"),
        ({"steps": 0, "method": "gram"}, "1 or more"),
        ({"backbone": "vgg19", "method": "gram"}, "load_backbone"),
        ({"scale": float("nan")}, "above 0"),
        ({"scale": 0.1}, "4x4 once scaled"),
        ({"scale": 1e6}, "smaller one"),
        ({"labels": HOLED}, "pair"),
        ({"labels": ("a.png", "b.png")}, "read_image"),
        ({"labels": (HOLED, HOLED), "method": "gram"}, "takes no labels"),
        ({"labels": (HOLED, HOLED), "shape": (5000, 5000)}, "follows a map"),
        ({"progression": (HOLED[..., :1], HOLED)}, "flat"),
        ({"progression": ("auto", 300 * HOLED)}, "0..1"),
        ({"orientation": np.nan * HOLED}, "NaN"),
        ({"flips": True, "preset": "paper"}, "takes no flips"),
        ({"flips": True, "scale": 30.0}, "too large to flip"),
        ({"rotations": 0}, "1 to 16"),
    ],
)
def test_a_mistake_is_refused_with_the_way_out(change, message):
    with pytest.raises(texjax.InputError, match=message):
        texjax.synthesize(**GOOD | change)


@pytest.mark.parametrize(("scale", "side", "said"), [(None, 512, True), (0.75, 600, False)])
def test_gram_shrinks_a_large_exemplar_and_says_so(scale, side, said, monkeypatch, caplog):
    monkeypatch.setattr(
        gram.FromNoise, "solve", lambda _, problem, *__: ((problem.exemplar.pixels, None), [])
    )
    options = {"exemplar": np.zeros((800, 800, 3)), "method": "gram", "scale": scale}
    assert texjax.synthesize(**GOOD | options).shape == (side, side, 3)
    assert ("800x800 to 512x512" in caplog.text) == said


@pytest.mark.parametrize(
    ("side", "options", "shape"),
    [
        (40, {}, (512, 512)),
        (800, {}, (1536, 1536)),
        (800, {"scale": 0.5}, (1024, 1024)),
        (800, {"preset": "paper"}, (512, 512)),
        (40, {"orientation": np.zeros((10, 40))}, (256, 1024)),
    ],
)
def test_without_a_shape_it_makes_what_the_command_does(side, options, shape, monkeypatch):
    monkeypatch.setattr(textures, "run_request", lambda key, prepared, *_: prepared.canvas.shape)
    assert texjax.synthesize(GOOD["key"], np.zeros((side, side, 3)), **options) == shape


@pytest.mark.parametrize(
    "call",
    [
        lambda key, image: texjax.summarise(key, image),
        lambda key, image: texjax.compress(key, image),
        lambda key, image: texjax.animate(key, np.stack([image] * 3), (32, 32), 2),
    ],
)
def test_work_on_values_says_so_under_vmap(call):
    image = np.random.default_rng(0).random((64, 64, 3), np.float32)
    with pytest.raises(texjax.InputError, match="outside jit and vmap"):
        jax.vmap(lambda key: call(key, image))(jax.random.split(GOOD["key"], 2))


def test_every_public_name_loads_without_a_word_or_a_change_to_jax():
    program = """
import sys, texjax
assert "jax" not in sys.modules
import jax
before = dict(jax.config.values)
[getattr(texjax, name) for name in texjax.__all__]
assert before.items() <= jax.config.values.items()
"""
    done = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True)
    assert (done.returncode, done.stdout, done.stderr) == (0, "", "")

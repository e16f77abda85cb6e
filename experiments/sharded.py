"""Each method on a batch of exemplars, as one `jit(vmap(...))` that is sharded over the devices.

JAX_NUM_CPU_DEVICES=4 python -m experiments.sharded OUT EXEMPLAR... [--only gram] [--bfloat16]

It writes the exemplars as they were used, each result, and a sheet for each method.
"""

import argparse
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np

import texjax
from experiments.papers import common

STEPS = {"patch": None, "gram": 40, "deepcorr": 30, "guided": 20, "transfer": 20}
EXEMPLAR, RESULT = 128, 160  # sides; patch has twice these


def run(name: str, exemplars: np.ndarray, backbone: texjax.Backbone | None) -> np.ndarray:
    side = RESULT * exemplars.shape[1] // EXEMPLAR
    distances = np.hypot(*np.indices((side, side, 1))[:2] - side / 2)
    ring = np.float32(abs(distances - side / 3) < side / 10)

    def make(key: jax.Array, exemplar: jax.Array, backbone: texjax.Backbone) -> jax.Array:
        if name == "transfer":
            return texjax.transfer(key, exemplar, ring, steps=STEPS[name], backbone=backbone)
        options = {"method": name, "preset": "fast", "steps": STEPS[name], "backbone": backbone}
        return texjax.synthesize(key, exemplar, (side, side), **options)

    mesh = jax.make_mesh((jax.device_count(),), ("batch",))
    split, whole = (jax.NamedSharding(mesh, spec) for spec in (jax.P("batch"), jax.P()))
    batch = jax.device_put((jax.random.split(common.KEY, len(exemplars)), exemplars), split)
    with jax.set_mesh(mesh):
        arguments = *batch, jax.device_put(backbone, whole)
        program = jax.jit(jax.vmap(make, (0, 0, None))).lower(*arguments).compile()
        results = program(*arguments)
    print(f"{name}: {jax.typeof(results)}, {program.as_text().count(' all-gather')} all-gathers")
    return np.asarray(results)


def main() -> None:
    parser = argparse.ArgumentParser(usage=__doc__)
    parser.add_argument("output", type=Path)
    parser.add_argument("exemplars", type=Path, nargs="+")
    parser.add_argument("--only", nargs="+", choices=STEPS, default=list(STEPS))
    parser.add_argument("--bfloat16", action="store_true")
    options = parser.parse_args()
    options.output.mkdir(exist_ok=True)
    vgg = texjax.load_vgg19().replace(dtype=jnp.bfloat16 if options.bfloat16 else jnp.float32)
    for name in options.only:
        side = EXEMPLAR * (1 + (name == "patch"))
        exemplars = {p.stem: common.square(common.read_rgb(p), side) for p in options.exemplars}
        made = run(name, np.stack([*exemplars.values()]), None if name == "patch" else vgg)
        results = dict(zip(exemplars, made, strict=True))
        for stem, result in results.items():
            texjax.write_image(options.output / f"{stem}-{side}.png", exemplars[stem])
            texjax.write_image(options.output / f"{stem}-{name}.png", result)
        common.sheet([exemplars, results]).save(options.output / f"{name}.png")


if __name__ == "__main__":
    main()

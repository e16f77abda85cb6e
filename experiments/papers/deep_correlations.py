"""The experiments of Sendik and Cohen-Or (2017), on deep correlations."""

from collections.abc import Mapping, Sequence
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial

import texjax
from experiments.papers import common
from experiments.papers.common import KEY, Options, Result, Size
from experiments.papers.measures import likeness

SIZES = {
    "side": Size(112, 64, "of each texture", 32),
    "steps": Size(100, 40, "of L-BFGS, in terms and smoothness"),
    "rounds": Size(10, 2, "of the stress test"),
}
POOLS = "pool1", "pool2", "pool3", "pool4"
AS_THE_METHOD = {"pooling": "average", "padding": "reflect"}


def unnormalised(wanted: jax.Array, features: jax.Array) -> jax.Array:
    """Compute the correlation term with no division by the area that overlaps at each offset."""
    mean = wanted.mean((0, 1), keepdims=True)
    ours, theirs = (texjax.deep_correlation_matrix(each - mean) for each in (features, wanted))
    areas = np.outer(*(1 - abs(np.arange(n) - n // 2) / n for n in theirs.shape[:2]))[..., None]
    return jnp.mean((areas * (ours - theirs)) ** 2) / (jnp.mean((areas * theirs) ** 2) + 1e-12)


def vary(options: Options, variants: Mapping[str, Mapping[str, float]]) -> Result:
    """Each variant is factors on equation 12's terms. All start from the same faint noise."""
    vgg, rows, pictures = texjax.load_vgg19(), [], []
    settings = partial(texjax.make_method, "deepcorr", steps=options.steps, scales=[1])
    layers, off = POOLS[: 2 if options.tiny else None], {"grain": 0, "colour": 0, "unnormalised": 0}
    for name, exemplar in common.squares(options).items():
        loss = Partial(unnormalised, vgg(exemplar, "pool2", **AS_THE_METHOD)["pool2"])
        extra = {"unnormalised": texjax.Term("pool2", 1.0, loss, **AS_THE_METHOD)}
        methods = {
            variant: settings(layers=layers, extra_terms=extra, loss_weights={**off, **factors})
            for variant, factors in variants.items()
        }
        start = np.random.default_rng(0).normal(exemplar.mean((0, 1)), 0.01, exemplar.shape)
        results = common.ablate(methods, exemplar, exemplar.shape[:2], vgg, np.float32(start))
        pictures.append({name: exemplar} | results)
        for variant, result in results.items():
            checks = [np.diff(np.diff(x, axis=0), axis=1).std() + 1e-9 for x in (result, exemplar)]
            alike = np.corrcoef(result.mean(-1).ravel(), exemplar.mean(-1).ravel())[0, 1]
            found = {"Checker": checks[0] / checks[1], "In place": alike}
            rows.append({"Texture": name, "Variant": variant} | likeness(exemplar, result) | found)
    return Result(common.with_means(rows, "Variant"), common.sheet(pictures))


def terms(options: Options) -> Result:
    """Figures 8 and 9: each term removed in turn, and correlations left unnormalised."""
    removed = {
        f"no {term}": {term: 0} for term in ("gram", "correlation", "diversity", "smoothness")
    }
    return vary(
        options, {"all": {}, **removed, "unnormalised": {"correlation": 0, "unnormalised": 1}}
    )


def smoothness(options: Options) -> Result:
    """Figure 7: four weights, each ten times the last."""
    return vary(options, {f"{10**n} times": {"smoothness": 10**n} for n in range(1, 5)})


def larger(options: Options) -> Result:
    """Section 3.1: a result of twice the exemplar's side, by the fast presets."""
    vgg, shape, rows, pictures = texjax.load_vgg19(), (2 * options.side,) * 2, [], []
    for name, exemplar in common.squares(options).items():
        pictures.append({name: exemplar})
        for method in "deepcorr", "gram":
            result = np.asarray(
                texjax.synthesize(KEY, exemplar, shape, method=method, backbone=vgg)
            )
            rows.append({"Texture": name, "Method": method} | likeness(exemplar, result))
            pictures[-1][method] = result
    return Result(common.with_means(rows, "Method"), common.sheet(pictures))


def stress(options: Options) -> Result:
    """Figures 16 and 17: each result of the fast preset is the next one's exemplar."""
    vgg, rows, pictures = texjax.load_vgg19(), [], []
    for name, exemplar in common.squares(options).items():
        pictures.append({name: (image := exemplar)})
        for number, key in enumerate(jax.random.split(KEY, options.rounds), 1):
            image = texjax.synthesize(key, image, image.shape[:2], method="deepcorr", backbone=vgg)
            rows.append({"Texture": name, "Round": number} | likeness(exemplar, image))
            if number in (1, 2, 3, 7, options.rounds):
                pictures[-1][f"round {number}"] = image
    return Result(common.with_means(rows, "Round"), common.sheet(pictures))


def main(arguments: Sequence[str] | None = None) -> dict[str, Result]:
    parts = terms, smoothness, larger, stress
    return common.run("deep_correlations", __doc__, parts, SIZES, arguments, tiny=["terms"])


if __name__ == "__main__":
    main()

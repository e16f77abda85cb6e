"""Make the picture of the methods: two examples, each beside what every method makes of it.

python experiments/methods.py docs/methods.jpg
"""

import sys

import jax

import texjax

panels = {}
for name in "bricks", "leaves":
    exemplar = texjax.read_image(texjax.examples.path(name))
    panels[name] = jax.image.resize(exemplar, (192, 192, 3), "lanczos3").clip(0, 1)
    for method in "patch", "guided", "deepcorr", "gram":
        result = texjax.synthesize(jax.random.key(0), panels[name], (288, 288), method=method)
        panels[f"{name}: {method}"] = result
texjax.plot_results(None, panels).savefig(sys.argv[1], pil_kwargs={"quality": 88})

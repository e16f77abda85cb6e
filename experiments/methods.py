"""Make the picture of the methods: an example, beside what every method makes of it.

python experiments/methods.py docs/methods.jpg
"""

import sys

import jax

import texjax

NEURAL = "guided", "deepcorr", "gram"

stones = texjax.read_image(texjax.examples.path("stones"))
exemplar = jax.image.resize(stones, (192, 192, 3), "lanczos3").clip(0, 1)
panels = {"stones": exemplar}
for name, preset in [("patch", "fast"), ("patch", "best"), *((n, "fast") for n in NEURAL)]:
    result = texjax.synthesize(jax.random.key(0), exemplar, (256, 256), method=name, preset=preset)
    panels[name if preset == "fast" else f"{name}, {preset}"] = result
texjax.plot_results(None, panels).savefig(sys.argv[1], pil_kwargs={"quality": 88})

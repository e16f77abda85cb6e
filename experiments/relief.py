"""Correlate the maps that are estimated from a photo with its real ones, beside its grey levels.

python experiments/relief.py PHOTO MAP...
"""

import sys

import numpy as np

import texjax

photo, *pictures = map(texjax.read_image, sys.argv[1:])
given = dict(zip(sys.argv[2:], pictures, strict=True))
real = texjax.estimate_maps(texjax.Material(photo, given)).maps
grey = photo[..., :3].mean(-1, keepdims=True)

for name, estimate in texjax.estimate_maps(photo).maps.items():
    channels = range(2 if name == "normal" else 1)
    ours, plain = (
        np.mean(
            [np.corrcoef(real[name][..., n].ravel(), x[..., n].ravel())[0, 1] for n in channels]
        )
        for x in (estimate, grey.repeat(2, -1))
    )
    print(f"{name}: {ours:.2f}, and grey {plain:.2f}")
print("A map that wasn't given is derived from those that were, and says less.")

"""Make the exemplar of the shipped cooc and spade: leaves that thin out towards a patch of ice.

python experiments/pond.py pond.png
"""

import sys

import numpy as np
from scipy import ndimage

import texjax

ice, leaves = (np.asarray(texjax.read_image(texjax.examples.path(n))) for n in ("ice", "leaves"))
light = ndimage.gaussian_filter(leaves[..., 0], 2.5)
light -= ndimage.gaussian_filter(light, 24)
radius = np.hypot(*(np.indices(light.shape) / len(light) * 2 - 1))
cover = light / light.std() + 6 * (radius - 0.72)
shares = ndimage.gaussian_filter(np.float32(cover > 0), 0.6)[..., None]
shadow = 0.6 * ndimage.gaussian_filter(shares, (2.5, 2.5, 0))
texjax.write_image(sys.argv[1], shares * leaves + (1 - shares) * (1 - shadow) * ice)

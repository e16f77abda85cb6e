"""Texture synthesis in JAX: one example in, as much more of it as you want out.

An image is float32, (height, width, channels), in 0..1. Functions take one image; batches come
from `jax.vmap`. Names are imported on first use, so `import texjax` doesn't wait for JAX.
"""

import lazy_loader

__version__ = "0.1.0"

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)

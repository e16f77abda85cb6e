# The public names. `lazy_loader` makes `__all__` of these, and imports each on first use.
from .vgg import VGG19 as VGG19

"""The papers' networks and the backbones, as Linen modules that take NHWC batches."""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)

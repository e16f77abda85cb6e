import jax
import numpy as np

from texjax.networks.backbone import NETWORKS, Backbone


def random_backbone(name, last, widest=2048):
    """One with weights as far as the convolution called `last`. A narrow one compiles quickly."""
    shapes, random = NETWORKS[name].kernel_shapes, np.random.default_rng(0)
    params = {"input": {"mean": np.full(3, 0.5), "deviation": np.full(3, 0.25)}}
    for layer in list(shapes)[: list(shapes).index(last) + 1]:
        shape = np.minimum(shapes[layer], widest)
        kernel = random.normal(scale=np.sqrt(2 / np.prod(shape[:-1])), size=shape)
        params[layer] = {"kernel": kernel, "bias": random.normal(scale=0.1, size=shape[-1])}
    return Backbone(name, jax.tree.map(np.float32, params))

"""VGG-19 without its classifier (Simonyan and Zisserman, 2015)."""

import flax.linen as nn
from jaxtyping import Array, Float

from texjax.networks.pretrained import PretrainedNetwork, Walk
from texjax.ops.pyramid import pool

DEPTHS = {1: 2, 2: 2, 3: 4, 4: 4, 5: 4}
WIDTHS = {1: 64, 2: 128, 3: 256, 4: 512, 5: 512}


class VGG19(PretrainedNetwork):
    """Five blocks of `convN_M` and `reluN_M`, each ending in `poolN`.

    `apply` gives a dict of features. `init` gives random weights for the layers that run, and
    `{"params": texjax.load_vgg19().params}` holds the trained ones.

    Attributes:
        layers: Those to give, by default all.
        pooling: "max", as published, or "average".
        padding: "zeros", as published, "reflect" or "wrap".
        dtype: Of the activations. Parameters and sums stay in float32.

    >>> import jax
    >>> network, images = VGG19(layers=("relu2_1",)), jax.numpy.ones((2, 8, 8, 3))
    >>> network.apply(network.init(jax.random.key(0), images), images)["relu2_1"].shape
    (2, 4, 4, 128)
    """

    @property
    def title(self) -> str:
        return "vgg19"

    @property
    def all_layers(self) -> tuple[str, ...]:
        names = []
        for block, depth in DEPTHS.items():
            for number in range(1, depth + 1):
                names += [f"conv{block}_{number}", f"relu{block}_{number}"]
            names.append(f"pool{block}")
        return tuple(names)

    @property
    def stages(self) -> tuple[str, ...]:
        return tuple(f"relu{block}_1" for block in DEPTHS)

    @property
    def kernel_shapes(self) -> dict[str, tuple[int, ...]]:
        shapes: dict[str, tuple[int, ...]] = {}
        channels = 3
        for block, depth in DEPTHS.items():
            for number in range(1, depth + 1):
                shapes[f"conv{block}_{number}"] = (3, 3, channels, WIDTHS[block])
                channels = WIDTHS[block]
        return shapes

    @nn.nowrap
    def smallest_side(self, layer: str) -> int:
        path = self.all_layers[: self.all_layers.index(layer) + 1]
        return 2 ** sum(name.startswith("pool") for name in path)

    def walk(self, x: Float[Array, "*batch h w 3"], wanted: tuple[str, ...]) -> Walk:
        """Yield each layer's features. An unwanted one is fused away, and takes no memory."""
        for block, depth in DEPTHS.items():
            for number in range(1, depth + 1):
                conv, relu = f"conv{block}_{number}", f"relu{block}_{number}"
                pooled = number == depth and conv not in wanted and relu not in wanted
                x = self.convolve(conv, x, relu=conv not in wanted, pooled=pooled)
                if conv in wanted:
                    yield conv, x
                    x = nn.relu(x)
                if not pooled:
                    yield relu, x
            x = x if pooled else pool(x, self.pooling)
            yield f"pool{block}", x

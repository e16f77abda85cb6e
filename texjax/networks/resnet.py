"""ResNet-18 and ResNet-50 (He et al., 2016), with batch norm folded into the convolutions."""

from typing import NamedTuple

import flax.linen as nn
import jax.numpy as jnp
from jaxtyping import Array, Float

from texjax.networks.pretrained import PretrainedNetwork, Walk, each_image
from texjax.ops.padding import pad
from texjax.ops.pyramid import pool

CLASSES = 1000


class ResidualBlock(NamedTuple):
    """A residual block: its name, its channels in, inside and out, and its stride."""

    name: str
    inputs: int
    width: int
    outputs: int
    stride: int

    @property
    def projects(self) -> bool:
        """Whether the shortcut needs a convolution to match the output."""
        return self.stride > 1 or self.inputs != self.outputs


class ResNet(PretrainedNetwork):
    """`stem`, then `layerN_M` for block M of stage N, counted from 1, then `logits`.

    A bottleneck block strides in its 3x3 convolution, as in torchvision and timm.
    """

    depths: tuple[int, ...] = (2, 2, 2, 2)
    bottleneck: bool = False

    @property
    def blocks(self) -> list[ResidualBlock]:
        blocks, channels = [], 64
        for stage, depth in enumerate(self.depths, 1):
            width = 32 * 2**stage
            outputs = 4 * width if self.bottleneck else width
            for number in range(1, depth + 1):
                stride = 2 if stage > 1 and number == 1 else 1
                blocks.append(
                    ResidualBlock(f"layer{stage}_{number}", channels, width, outputs, stride)
                )
                channels = outputs
        return blocks

    @property
    def title(self) -> str:
        return f"resnet{(3 if self.bottleneck else 2) * sum(self.depths) + 2}"

    @property
    def all_layers(self) -> tuple[str, ...]:
        return ("stem", *(block.name for block in self.blocks), "logits")

    @property
    def stages(self) -> tuple[str, ...]:
        return ("stem", *(f"layer{stage}_1" for stage in range(1, len(self.depths) + 1)))

    @property
    def kernel_shapes(self) -> dict[str, tuple[int, ...]]:
        shapes: dict[str, tuple[int, ...]] = {"stem": (7, 7, 3, 64)}
        for block in self.blocks:
            name, inputs, width, outputs, _ = block
            if self.bottleneck:
                branch = [(1, 1, inputs, width), (3, 3, width, width), (1, 1, width, outputs)]
            else:
                branch = [(3, 3, inputs, width), (3, 3, width, outputs)]
            shapes |= {f"{name}_conv{number}": shape for number, shape in enumerate(branch, 1)}
            if block.projects:
                shapes[f"{name}_shortcut"] = (1, 1, inputs, outputs)
        return shapes | {"logits": (self.blocks[-1].outputs, CLASSES)}

    def walk(self, x: Float[Array, "*batch h w 3"], wanted: tuple[str, ...]) -> Walk:
        x = self.convolve("stem", x, stride=2, relu=True)
        yield "stem", x
        x = each_image(lambda one: pool(pad(one, 1, self.padding), self.pooling, size=3), x)
        for block in self.blocks:
            x = self.residual(block, x)
            yield block.name, x
        weights, means = self.weights("logits"), x.mean((-3, -2), dtype=jnp.float32)
        bias = jnp.expand_dims(weights["bias"], range(means.ndim - 1))
        yield "logits", (means @ weights["kernel"] + bias).astype(x.dtype)

    def residual(
        self, block: ResidualBlock, x: Float[Array, "*b h w c"]
    ) -> Float[Array, "*b H W d"]:
        name, stride = block.name, block.stride
        if self.bottleneck:
            y = self.convolve(f"{name}_conv1", x, relu=True)
            y = self.convolve(f"{name}_conv2", y, stride, relu=True)
            y = self.convolve(f"{name}_conv3", y)
        else:
            y = self.convolve(f"{name}_conv1", x, stride, relu=True)
            y = self.convolve(f"{name}_conv2", y)
        shortcut = self.convolve(f"{name}_shortcut", x, stride) if block.projects else x
        return nn.relu(y + shortcut)

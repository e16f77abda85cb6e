"""PyTorch's side of a training step: the networks and losses of `expand`'s fast preset.

Ours cuts its own examples, while this is handed a batch.
"""

from functools import partial
from typing import Any

import numpy as np
import torch
from torch.nn import functional

from experiments.benchmarks.torch_steps import tensor
from texjax.models import fast, sketcher

WEIGHTS = {term.name: term.weight for term in fast.TERMS}

leaky = partial(functional.leaky_relu, negative_slope=0.2)
doubled = partial(functional.interpolate, scale_factor=2)


def as_torch(array: Any) -> torch.Tensor:
    return tensor(array).permute(0, 3, 1, 2) if array.ndim == 4 else tensor(array)


def as_layers(params: dict[str, Any]) -> list[list[torch.Tensor]]:
    def layer(kernel: Any, bias: Any) -> list[torch.Tensor]:
        kernel = tensor(kernel).permute(3, 2, 0, 1)
        tensors = kernel.contiguous(memory_format=torch.channels_last), as_torch(bias.ravel())
        return [each.requires_grad_() for each in tensors]

    return [layer(**params[name]) for name in sorted(params)]


def conv(layer: list, x: torch.Tensor, stride: int = 1, gain: float = 2**0.5) -> torch.Tensor:
    return functional.conv2d(x, layer[0] * (gain / layer[0][0].numel() ** 0.5), layer[1], stride)


def trim(x: torch.Tensor, border: int) -> torch.Tensor:
    return x[..., border:-border, border:-border]


def spread(noise: torch.Tensor, size: int) -> torch.Tensor:
    return functional.pixel_shuffle(noise.unflatten(1, (-1, 2)).transpose(1, 2).flatten(1, 2), size)


def painter(layers: list, cells: torch.Tensor) -> torch.Tensor:
    x = leaky(conv(layers[0], cells[:, :-40]))
    x = trim(x, 1) + leaky(conv(layers[1], x))
    for first, noise in (
        (2, trim(spread(cells[:, -40:-32], 2), 5)),
        (5, trim(spread(cells[:, -32:], 4), 13)),
    ):
        x = conv(layers[first], doubled(x)) + conv(layers[first + 1], noise, gain=0.2)
        x = leaky(conv(layers[first + 2], leaky(x)))
    return conv(layers[8], doubled(x), gain=0.5)


def discriminator(layers: list, x: torch.Tensor) -> tuple[list[torch.Tensor], list[torch.Tensor]]:
    features = [x := leaky(conv(layer, x, 2)) for layer in layers[:3]]
    return [conv(layers[3 + n], features[1 + n], gain=1.0) for n in (0, 1)], features


def softplus(scores: list[torch.Tensor], sign: int) -> torch.Tensor:
    return sum(functional.softplus(sign * each).mean() for each in scores) / len(scores)


def gram(features: torch.Tensor) -> torch.Tensor:
    rows = features.permute(0, 2, 3, 1).flatten(1, 2)
    return rows.mT @ rows / rows.shape[1]


def roughness(x: torch.Tensor) -> torch.Tensor:
    return (sum(x.diff(dim=axis).square().mean((1, 2, 3)) for axis in (2, 3)) + 1e-4).log() / 2


class Twin:
    """The fast presets' step, sharing one pass of the discriminator as ours does."""

    def __init__(self, state: Any, batch: Any) -> None:
        self.painter, self.discriminator = (
            as_layers(state.params[p]) for p in ("generator", "critic")
        )
        self.g_params, self.d_params = (
            [t for pair in net for t in pair] for net in (self.painter, self.discriminator)
        )
        self.average = [each.detach().clone() for each in self.g_params]
        self.adam = torch.optim.Adam(self.g_params + self.d_params, 1e-2, (0.0, 0.99), fused=True)
        self.cells, self.real, self.aligned = map(
            as_torch, (batch.inputs, batch.real, batch.aligned)
        )
        basis = as_torch(sketcher.whitened(state.constants, state.constants["basis"][None])[0])
        self.basis = basis.T.unflatten(1, (8, 8, -1)).permute(0, 3, 1, 2)
        whitening = as_torch(state.data["grain"].whitening)
        self.whitening = whitening.T.unflatten(1, (3, 3, -1)).permute(0, 3, 1, 2)

    def difference(self, ours: torch.Tensor, theirs: torch.Tensor) -> torch.Tensor:
        return (ours - theirs).abs().mean((1, 2, 3))

    def spectrum(self, x: torch.Tensor) -> torch.Tensor:
        patterns = functional.conv2d(trim(x, fast.CROP // 4), self.whitening)
        return (patterns.square().mean((2, 3)) + 0.05).log() / 2

    def gradients(self, step: int) -> None:
        fake, real = (
            painter(self.painter, self.cells),
            self.real.detach().requires_grad_(step % 8 == 0),
        )
        (scores, ours), (real_scores, theirs) = (
            discriminator(self.discriminator, fake),
            discriminator(self.discriminator, real),
        )
        pairs = [(a, b.detach()) for a, b in zip(ours, theirs, strict=True)]
        grams = [(gram(a), gram(b)) for a, b in pairs[:2]]
        grain, real_grain = self.spectrum(fake), self.spectrum(self.real)
        sketch = functional.conv2d(trim(fake, 3), self.basis, stride=8)
        errors = self.difference(sketch, trim(self.cells, 4)[:, :8])
        errors = errors + 2 * (grain - real_grain.relu() - 0.3).relu().mean(1)
        each = {
            "l1": self.difference(fake, self.real),
            "grain": (grain - real_grain).abs().mean(1)
            + (roughness(fake) - roughness(self.real)).abs(),
            "content": sum(self.difference(a, b) / b.abs().mean((1, 2, 3)) for a, b in pairs) / 3,
            "style": sum(
                ((a - b).square().mean((1, 2)) / b.square().mean((1, 2)) + 1e-6).sqrt() / 2
                for a, b in grams
            ),
        }
        loss = sum(WEIGHTS[name] * (self.aligned * each[name]).mean() for name in each)
        loss = loss + WEIGHTS["sketch"] * ((1 - self.aligned) * errors).mean()
        adversarial = sum(functional.softplus(-part).mean((1, 2, 3)) for part in scores) / 2
        loss = loss + (self.aligned.clamp(min=fast.UNALIGNED_WEIGHT) * adversarial).mean()
        loss.backward(inputs=self.g_params, retain_graph=True)
        loss = softplus(real_scores, -1) + softplus(scores, 1)
        if step % 8 == 0:
            total = sum(part.mean((1, 2, 3)).sum() for part in real_scores)
            (slopes,) = torch.autograd.grad(total, real, create_graph=True)
            loss = loss + 4 * WEIGHTS["penalty"] * slopes.square().sum() / len(real)
        loss.backward(inputs=self.d_params)

    def first_gradients(self) -> dict[str, np.ndarray]:
        """Of each network's first kernel, in Flax's layout."""
        self.gradients(0)
        kernels = {"generator": self.g_params[0], "critic": self.d_params[0]}
        return {part: k.grad.permute(2, 3, 1, 0).cpu().numpy() for part, k in kernels.items()}

    def run(self, steps: int) -> None:
        for step in range(steps):
            self.adam.zero_grad()
            self.gradients(step)
            self.adam.step()
            with torch.no_grad():
                torch._foreach_lerp_(self.average, self.g_params, 0.005)
        self.average[0].cpu()  # which waits for a GPU

"""PyTorch's side of the Gram and guided steps. It runs on a GPU if it has one."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import numpy as np
import torch
from torch.nn import functional

import texjax

DEVICE = "cuda" if torch.cuda.is_available() else "cpu"
NAME = "PyTorch" + " on the CPU" * (DEVICE == "cpu" != jax.default_backend())


def tensor(array: Any) -> torch.Tensor:
    return torch.tensor(np.array(array), device=DEVICE)


def gram(target: Any) -> Callable:
    wanted = tensor(target)

    def loss(features: torch.Tensor) -> torch.Tensor:
        rows = features.permute(0, 2, 3, 1).flatten(0, 2)
        return (rows.T @ rows / len(rows) - wanted).square().mean() / wanted.square().mean()

    return loss


def guided(source: Any) -> Callable:
    """Unfold, one matrix product, and a softmax. The source's patches come ready."""
    unfold = partial(functional.unfold, kernel_size=7, stride=3)
    patches = unfold(tensor(source).permute(2, 0, 1)[None])[0].T
    mean = patches.mean(0)
    keys = functional.normalize(patches - mean)

    def loss(features: torch.Tensor) -> torch.Tensor:
        queries = unfold(features)[0].T - mean
        distances = (1 - queries @ keys.T / queries.norm(dim=1, keepdim=True)) / 2
        counts = torch.bincount(distances.argmin(1), minlength=len(keys))
        distances = distances + 0.05 * len(keys) / len(queries) * counts
        least = distances.min(1, keepdim=True).values
        return torch.logsumexp((least - distances) * (2 / (least + 1e-5)), 1).mean()

    return loss


def step(vgg: texjax.Backbone, losses: dict[str, Callable], image: Any) -> Callable[[], np.ndarray]:
    """The gradient of `losses`, by layer, with frozen weights, channels last and ReLU in place."""
    params, given = jax.tree.map(tensor, vgg.params), tensor(image)
    for layer in params.values():
        if "kernel" in layer:
            kernel = layer["kernel"].permute(3, 2, 0, 1)
            layer["kernel"] = kernel.contiguous(memory_format=torch.channels_last)

    def run() -> np.ndarray:
        pixels, loss = given.detach().requires_grad_(), 0
        x = ((pixels - params["input"]["mean"]) / params["input"]["deviation"])[None]
        x = x.permute(0, 3, 1, 2)
        for name in vgg.layers[: max(map(vgg.layers.index, losses)) + 1]:
            if name.startswith("conv"):
                x = functional.conv2d(x, params[name]["kernel"], params[name]["bias"], padding=1)
            else:
                x = x.relu_() if name.startswith("relu") else functional.max_pool2d(x, 2)
            if name in losses:
                loss = loss + losses[name](x)
        loss.backward()
        return pixels.grad.cpu().numpy()

    return run

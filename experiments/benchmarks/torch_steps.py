"""PyTorch's side of the Gram and guided steps. It runs on the device that JAX does."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import numpy as np
import torch
from torch.nn import functional

import texjax

DEVICE = "cuda" if jax.default_backend() == "gpu" else "cpu"
if DEVICE == "cuda":  # As XLA does by default, it times its kernels and multiplies in TF32.
    torch.backends.cudnn.benchmark = True
    torch.set_float32_matmul_precision("high")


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
        nearest = distances.argmin(1)  # `bincount` would wait for a GPU, to learn its length
        counts = nearest.new_zeros(len(keys)).index_add(0, nearest, torch.ones_like(nearest))
        distances = distances + 0.05 * len(keys) / len(queries) * counts
        least = distances.min(1, keepdim=True).values
        return torch.logsumexp((least - distances) * (2 / (least + 1e-5)), 1).mean()

    return loss


def step(
    vgg: texjax.Backbone,
    losses: dict[str, Callable],
    image: Any,
    *,
    calls: int = 1,
    compiled: bool = False,
) -> Callable[[], torch.Tensor]:
    """Return a function that takes the gradient of `losses`, by layer, so many times, and waits.

    The weights are frozen, the channels last and ReLU in place. Activations have the backbone's
    dtype. If `compiled`, the step goes through `torch.compile`, with CUDA graphs on a GPU.
    """
    params, pixels = jax.tree.map(tensor, vgg.params), tensor(image).requires_grad_()
    dtype = getattr(torch, np.dtype(vgg.dtype).name)
    layers = vgg.layers[: max(map(vgg.layers.index, losses)) + 1]
    for layer in params.values():
        if "kernel" in layer:
            kernel = layer["kernel"].permute(3, 2, 0, 1).to(dtype)
            layer["kernel"] = kernel.contiguous(memory_format=torch.channels_last)
            layer["bias"] = layer["bias"].to(dtype)

    def total(pixels: torch.Tensor) -> torch.Tensor:
        x = ((pixels - params["input"]["mean"]) / params["input"]["deviation"])[None]
        x, loss = x.permute(0, 3, 1, 2).to(dtype), 0
        for name in layers:
            if name.startswith("conv"):
                x = functional.conv2d(x, params[name]["kernel"], params[name]["bias"], padding=1)
            else:
                x = x.relu_() if name.startswith("relu") else functional.max_pool2d(x, 2)
            if name in losses:
                loss = loss + losses[name](x.float())
        return loss

    forward = torch.compile(total, mode="reduce-overhead") if compiled else total

    def run() -> torch.Tensor:
        for _ in range(calls):
            (gradient,) = torch.autograd.grad(forward(pixels), pixels)
        gradient[0, 0].cpu()  # which waits for a GPU
        return gradient

    return run

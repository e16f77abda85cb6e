"""The device that is measured, and how near a step comes to the rate of its matrix product."""

import math
import os
from collections.abc import Callable
from importlib.metadata import version
from importlib.util import find_spec
from typing import Any

import jax
from jax.extend.core import Jaxpr, JaxprEqn, jaxprs_in_params
from jax.interpreters.partial_eval import dce_jaxpr

from experiments.benchmarks.timing import Row, seconds

_square = jax.jit(lambda x: x @ x)


def has_peer() -> bool:
    """Say whether PyTorch is installed, and can run on the device that JAX runs on."""
    if not find_spec("torch"):
        return False
    import torch

    return {"cpu": True, "gpu": torch.cuda.is_available()}.get(jax.default_backend(), False)


def machine() -> str:
    """Name the device that both sides run on, its speed, and their versions."""
    device, peer = jax.devices()[0], f" and PyTorch {version('torch')}" if has_peer() else ""
    name = f"{os.cpu_count()} CPU cores" if device.platform == "cpu" else device.device_kind
    rate = f"a float32 matrix product ran at {product_rate() / 1e9:.0f} GFLOP/s"
    return f"On {name}, where {rate}, with jax {jax.__version__}{peer}:"


def product_rate() -> float:
    """Operations a second."""
    side = 2048 if jax.default_backend() == "cpu" else 8192
    matrix = jax.numpy.ones((side, side))
    return 2 * side**3 / min(seconds(lambda: _square(matrix).block_until_ready()) for _ in range(9))


def operations(function: Callable, *arguments: Any) -> int:
    """Those in its matrix products and convolutions, as they are run on this device.

    Of a choice that is made at run time, the cheaper side counts.
    """
    program = jax.make_jaxpr(function)(*arguments).jaxpr
    return _total(dce_jaxpr(program, [True] * len(program.outvars))[0])


def with_costs(row: Row, step: Any, *arguments: Any, calls: int = 1) -> Row:
    """With the jitted step's share of the limit, and the memory that XLA sets aside for it."""
    share = calls * operations(step, *arguments) / row.ours / product_rate()
    sizes = step.lower(*arguments).compile().memory_analysis()
    memory = sizes.temp_size_in_bytes + sizes.argument_size_in_bytes + sizes.output_size_in_bytes
    return row._replace(share=share, memory=memory)


def _total(program: Jaxpr) -> int:
    return sum(map(_count, program.eqns))


def _count(equation: JaxprEqn) -> int:
    name, params = equation.primitive.name, equation.params
    if name in ("dot_general", "conv_general_dilated"):
        kernel, numbers = equation.invars[1].aval.shape, params["dimension_numbers"]
        summed = numbers[0][1] if name == "dot_general" else numbers.rhs_spec[1:]
        return 2 * equation.outvars[0].aval.size * math.prod(kernel[axis] for axis in summed)
    inner = [_total(program) for program in jaxprs_in_params(params)]
    if platforms := params.get("branches_platforms"):
        here = (names is None or jax.default_backend() in names for names in platforms)
        return next(count for count, taken in zip(inner, here, strict=True) if taken)
    return min(inner) if name == "cond" else sum(inner) * params.get("length", 1)

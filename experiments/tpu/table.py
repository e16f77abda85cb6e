"""Compiling each program for a chip that isn't there, and printing its row."""

import re
import time
from collections.abc import Iterable
from pathlib import Path

import jax
from jax.experimental import topologies
from jax.sharding import SingleDeviceSharding

from experiments.tpu import isolation
from experiments.tpu.estimates import Estimate, estimate
from experiments.tpu.programs import Program

_COLUMNS = (
    "Work",
    "Estimate, ms",
    "Kernels in turn",
    "Of them unpriced",
    "Rows gathered",
    "Loops over patches",
    "Open loops",
    "Temporary MB",
    "Compiling, CPU s",
)


def print_table(programs: Iterable[Program], keep: Path | None) -> list[str]:
    """Print each row as it is compiled, and give what is wrong with any."""
    print(f"Estimates for one TPU v5e chip, by the compiler of jax {jax.__version__}:\n")
    _print_row(_COLUMNS)
    _print_row("---" for _ in _COLUMNS)
    found = []
    for program in programs:
        lowered, start = _lower(program), time.process_time()
        compiled = lowered.compile()
        seconds, text = time.process_time() - start, compiled.as_text()
        if keep is not None:
            keep.mkdir(parents=True, exist_ok=True)
            (keep / f"{'-'.join(re.findall('[A-Za-z0-9]+', program.name))}.hlo").write_text(text)
        cost, megabytes = estimate(text), compiled.memory_analysis().temp_size_in_bytes / 1e6
        counts = cost.kernels, cost.unpriced, cost.gathered, cost.patch_loops, cost.open_loops
        figures = (f"{number:,.0f}" for number in (*counts, megabytes, seconds))
        _print_row((program.name, f"{cost.milliseconds:,.1f}", *figures))
        found += faults(program, cost)
    return found


def faults(program: Program, cost: Estimate) -> list[str]:
    checks = {
        "has a loop with one turn for each patch": cost.patch_loops > 0,
        f"runs over {program.most_kernels:,} kernels": cost.kernels > program.most_kernels,
        "has no estimates in a form that is known here": cost.cycles == 0,
    }
    return [f"{program.name} {fault}." for fault, found in checks.items() if found]


def _lower(program: Program) -> jax.stages.Lowered:
    if not isolation.is_isolated():
        raise isolation.IsolationError("libtpu is only loaded by `python -m experiments.tpu`.")
    chip = SingleDeviceSharding(topologies.get_topology_desc("v5e:2x2", "tpu").devices[0])
    function, arguments = program.make()
    shapes = jax.tree.map(
        lambda x: jax.ShapeDtypeStruct(x.shape, x.dtype, sharding=chip), arguments
    )
    return jax.jit(function).lower(*shapes)


def _print_row(cells: Iterable[str]) -> None:
    print(f"| {' | '.join(cells)} |", flush=True)

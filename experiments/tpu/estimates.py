"""Adding up the cycles that the TPU compiler notes beside each kernel of a program's HLO text.

A loop counts at its fixed length, or at its bound if it may stop early, and every branch of a
conditional counts. So the sum errs on the high side, but for the kernels that have no estimate.
"""

import math
import re
from collections import Counter
from dataclasses import dataclass

_CYCLES_A_MILLISECOND = 1.5e6  # a v5e's clock
_COMPUTATION = re.compile(r"^(?P<entry>ENTRY )?%(?P<name>\S+) .*\{$")
_OPERATION = re.compile(r" = .*?[\]})] (?P<opcode>[a-z][\w-]*)\(")
_KERNELS = {"convolution", "copy", "fusion", "gather", "reduce-window", "scatter", "sort"}
# The compiler expands a gather or a scatter of windows into a loop that keeps its name.
_EXPANDED = re.compile(r'op_name="[^"]*\b(gather|scatter[\w-]*|dynamic_(update_)?slice)"')


@dataclass(frozen=True)
class Estimate:
    cycles: int = 0
    kernels: int = 0  # that run one after the other
    unpriced: int = 0  # of those, the ones with no estimate: gathers, scatters and sorts
    gathered: int = 0  # rows or pixels that gathers fetch, which is what their time goes by
    patch_loops: int = 0  # loops with one turn for each window of a gather or a scatter
    open_loops: int = 0  # loops with no known bound, which count as one turn

    @property
    def milliseconds(self) -> float:
        return self.cycles / _CYCLES_A_MILLISECOND


def estimate(text: str) -> Estimate:
    computations, entry = _computations(text)
    totals: Counter[str] = Counter()

    def visit(name: str, turns: int) -> None:
        for line in computations[name]:
            opcode = found["opcode"] if (found := _OPERATION.search(line)) else None
            if opcode == "while":
                length = _length(line, computations[_called(line, "condition")[0]])
                totals["open_loops"] += length is None
                totals["patch_loops"] += bool(_EXPANDED.search(line))
                visit(_called(line, "body")[0], turns * (1 if length is None else length))
            elif opcode in ("call", "conditional"):
                for callee in _called(line, r"(?:to_apply|\w+_computations?)"):
                    visit(callee, turns)
            elif (cycles := re.search(r'"estimated_cycles":"(\d+)"', line)) or opcode in _KERNELS:
                totals["kernels"] += turns
                totals["cycles"] += turns * int(cycles[1]) if cycles else 0
                totals["unpriced"] += 0 if cycles else turns
                totals["gathered"] += turns * gathered(line)

    def gathered(line: str) -> int:
        if gather := re.search(r"\[([\d,]*)\]\S* gather\(.*slice_sizes=\{([\d,]*)\}", line):
            values, each = (math.prod(map(int, re.findall(r"\d+", g))) for g in gather.groups())
            return values // each
        inner = (each for callee in _called(line, "calls") for each in computations[callee])
        return sum(map(gathered, inner))

    visit(entry, 1)
    return Estimate(**totals)


def _computations(text: str) -> tuple[dict[str, list[str]], str]:
    """Each computation's instructions, and the name of the one that the program starts in."""
    computations: dict[str, list[str]] = {}
    lines: list[str] = []
    entry = None
    for line in text.splitlines():
        if header := _COMPUTATION.match(line):
            lines = computations[header["name"]] = []
            entry = header["name"] if header["entry"] else entry
        elif line.startswith(" "):
            lines.append(line)
    if entry is None:
        raise ValueError("this is no compiled program's text: it has no entry computation")
    return computations, entry


def _called(line: str, attribute: str) -> list[str]:
    values = re.findall(rf"\b{attribute}=(%[\w.-]+|\{{[^}}]*\}})", line)
    return re.findall(r"%([\w.-]+)", " ".join(values))


def _length(loop: str, condition: list[str]) -> int | None:
    """The compiler's own count, or else the one integer that the loop's condition holds."""
    if known := re.search(r'"known_trip_count":\{"n":"(\d+)"', loop):
        return int(known[1])
    bounds = re.findall(r"= [su]32\[\]\S* constant\((\d+)\)", "\n".join(condition))
    return int(bounds[0]) if len(bounds) == 1 else None

"""Compile texjax's programs for one TPU v5e chip, and print the compiler's estimates as Markdown.

Nothing runs on a TPU. It needs Linux on x86-64, and the right to make a network namespace.
"""

import argparse
import re
import sys
from pathlib import Path

from experiments.tpu import isolation


def main(arguments: list[str]) -> int:
    parser = argparse.ArgumentParser(prog="python -m experiments.tpu", description=__doc__)
    parser.add_argument(
        "--small",
        action="store_true",
        help="small versions, for CI; fails on a loop over patches or far too many kernels",
    )
    parser.add_argument("--only", default="", metavar="REGEX", help="for the names of the rows")
    parser.add_argument("--keep", type=Path, metavar="FOLDER", help="for the compiled programs")
    options = parser.parse_args(arguments)
    try:
        only = re.compile(options.only, re.IGNORECASE)
    except re.error as error:
        parser.error(f"--only {options.only} is no regular expression: {error}")
    try:
        if not isolation.is_isolated():
            return isolation.run_isolated(["-m", "experiments.tpu", *arguments])
    except isolation.NotInstalledError as error:
        print(f"The TPU estimate is skipped: {error}.")
        return 0
    except isolation.IsolationError as error:
        parser.exit(2, f"{error}\n")

    from experiments.tpu import programs, table

    chosen = [each for each in programs.listed(small=options.small) if only.search(each.name)]
    if not chosen:
        parser.error(f"--only {options.only} matches no row")
    faults = table.print_table(chosen, options.keep)
    for fault in faults:
        print(fault, file=sys.stderr)
    return int(options.small and bool(faults))


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))

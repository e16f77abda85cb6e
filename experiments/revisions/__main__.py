"""python -m experiments.revisions REVISION [--only PATTERN]

Builds a wheel of the revision and one of this tree, installs each apart, and runs `cases.py` on
both in turn. Prints how far each job's results differ, and the ratio of their times.
"""

import argparse
import os
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np

ROOT = Path(__file__).parents[2]
ROUNDING = 2e-3  # of the arrays' own size: half a level of 8 bits


def install(source: Path, target: Path) -> None:
    pip = sys.executable, "-m", "pip", "install", "--quiet", "--no-deps", "--no-build-isolation"
    subprocess.run([*pip, "--target", target, source], check=True)


def difference(theirs: Path, ours: Path) -> float:
    """The largest error in any of a job's arrays, relative to that array's largest value."""
    with np.load(theirs) as old, np.load(ours) as new:
        if {n: old[n].shape for n in old} != {n: new[n].shape for n in new}:
            return np.inf
        pairs = ((np.float64(old[n]), np.float64(new[n])) for n in old if n != "seconds")
        return np.max([np.max(abs(a - b)) / (np.max(abs(a)) + 1e-6) for a, b in pairs])


def report(theirs: Path, ours: Path) -> bool:
    """Whether all the results agree."""
    print(f"{'job':<26}{'difference':>11}{'before':>9}{'now':>9}{'ratio':>7}")
    errors = []
    for path in sorted(ours.glob("*.npz")):
        errors.append(difference(theirs / path.name, path))
        old, new = (float(np.load(folder / path.name)["seconds"]) for folder in (theirs, ours))
        print(f"{path.stem:<26}{errors[-1]:>11.1e}{old:>8.2f}s{new:>8.2f}s{new / old:>7.2f}")
    return bool(errors) and all(error <= ROUNDING for error in errors)


def main() -> None:
    parser = argparse.ArgumentParser(usage=__doc__)
    parser.add_argument("revision")
    parser.add_argument("--only", default="", help="a regular expression for the jobs' names")
    parser.add_argument("--rounds", default="3", help="the first compiles, and is not timed")
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        archive = Path(scratch, "revision.tar.gz")
        git = "git", "archive", "--prefix", "texjax/", "--output", archive, arguments.revision
        subprocess.run(git, cwd=ROOT, check=True)
        for side, source in ("theirs", archive), ("ours", ROOT):
            install(source, wheel := Path(scratch, f"{side}-wheel"))
            script = Path(__file__).with_name("cases.py")
            line = sys.executable, script, side, arguments.only, arguments.rounds
            subprocess.run(line, cwd=scratch, env=os.environ | {"PYTHONPATH": wheel}, check=True)
        sys.exit(not report(Path(scratch, "theirs"), Path(scratch, "ours")))


if __name__ == "__main__":
    main()

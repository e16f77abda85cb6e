"""Check, time or train texjax on the device that JAX finds, within ten minutes.

Each case runs in a process of its own, so one that fails, hangs or runs out of memory stops no
other. Results are written as they come. Given again, the command runs what has not yet passed.
The exit code is 1 if any case failed, and else 3 if any is unfinished.
"""

import argparse
import os
import re
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor, as_completed
from importlib import import_module
from pathlib import Path

import texjax
from experiments.accelerator.cases import FAILED, PASSED, UNFINISHED, Case, Outcome, Setting, pack
from experiments.accelerator.report import Report

_DESCRIBE = "from experiments.benchmarks.limit import machine; print(machine())"


def parse(arguments: list[str]) -> argparse.Namespace:
    parser = argparse.ArgumentParser("python -m experiments.accelerator", description=__doc__)
    add = parser.add_argument
    add(
        "part",
        choices=("check", "speed", "train", "pack"),
        help="pack prepares weights to take along",
    )
    add("--out", type=Path, default=Path("accelerator"), help="for the table and the pictures")
    add("--work", type=Path, default=Path("accelerator/work"), help="for what a later run needs")
    add("--only", default="", metavar="REGEX", help="for the names of the cases")
    add("--exemplar", type=Path, default=texjax.examples.path("leaves"), help="256² or larger")
    add("--minutes", type=float, default=9.5)
    add("--jobs", type=int, default=max(3 * (os.cpu_count() or 1) // 4, 1), help="cases at once")
    add("--tiny", action="store_true", help="a rehearsal, with random weights")
    add("--case", help=argparse.SUPPRESS)
    add("--deadline", type=float, help=argparse.SUPPRESS)
    options = parser.parse_args(arguments)
    try:
        options.only = re.compile(options.only, re.IGNORECASE)
    except re.error as error:
        parser.error(f"--only is no regular expression: {error}")
    if not options.exemplar.is_file():
        parser.error(f"--exemplar {options.exemplar} is no file")
    return options


def run_apart(case: Case, arguments: list[str], report: Report, deadline: float) -> str:
    """Run a case in a new process until the deadline, and return its row of the table."""
    flags = {"XLA_FLAGS": f"{os.environ.get('XLA_FLAGS', '')} {case.flags}"}
    line = [sys.executable, "-m", __package__, *arguments, f"--case={case.name}"]
    line.append(f"--deadline={deadline}")
    log = report.path(case.name, ".log")
    if (left := deadline - time.time()) > 0:
        try:
            with log.open("w") as file:
                done = subprocess.run(line, env=os.environ | flags, stderr=file, timeout=left)
        except subprocess.TimeoutExpired:
            return report.row(case.name)
        if done.returncode:
            lines = log.read_text(errors="replace").splitlines()
            errors = [each for each in lines if re.match(r"\S*(Error|Exception)\b|F\d{4}", each)]
            why = {"exit code": done.returncode, "error": "".join((errors or lines)[-1:])[:300]}
            report.keep(case.name, Outcome(FAILED, why | {"log": log.name}))
    return report.row(case.name)


def main(arguments: list[str]) -> int:
    options = parse(arguments)
    if options.part == "pack":
        print(pack(options.work))
        return 0
    deadline = options.deadline or time.time() + 60 * options.minutes
    os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")  # The cases share the device.
    # A rehearsal's outcomes, or another exemplar's, must never pass for these.
    work = options.work / (options.exemplar.stem + "-tiny" * options.tiny)
    listed, report = (
        import_module(f"{__package__}.{options.part}").cases(),
        Report(work, options.part),
    )
    if options.case:
        (case,) = (each for each in listed if each.name == options.case)
        report.keep(case.name, case.run(Setting(work, options.exemplar, options.tiny, deadline)))
        return 0

    if not (chosen := [case for case in listed if options.only.search(case.name)]):
        sys.exit(f"--only matches none of: {'; '.join(case.name for case in listed)}")
    for folder in work, options.out:
        folder.mkdir(parents=True, exist_ok=True)
    # This process leaves the device alone, as a TPU serves only one.
    described = subprocess.run([sys.executable, "-c", _DESCRIBE], stdout=subprocess.PIPE, text=True)
    heading = "A rehearsal, at a tiny size. " * options.tiny + described.stdout.strip()
    print(heading, flush=True)
    names = [case.name for case in listed]
    left = [case for case in chosen if report.outcome(case.name).verdict != PASSED]
    with ThreadPoolExecutor(options.jobs) as pool:
        jobs = [pool.submit(run_apart, case, arguments, report, deadline) for case in left]
        try:
            for job in as_completed(jobs):
                print(job.result(), flush=True)
                report.write(options.out, heading, names)
        finally:
            pool.shutdown(cancel_futures=True)
    report.write(options.out, heading, names)
    print(options.out / f"{options.part}.md")
    verdicts = {report.outcome(case.name).verdict for case in chosen}
    return 1 if FAILED in verdicts else 3 * (UNFINISHED in verdicts)


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))

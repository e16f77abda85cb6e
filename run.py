"""Set up an environment beside this file, with nothing but Python, and run one task in it.

python3 run.py demo     make texture.png from a shipped example
python3 run.py ui       serve the page
python3 run.py test     run the tests; further arguments go to pytest
python3 run.py oldest   run the core tests on the oldest version allowed of each dependency
python3 run.py newest   run them on Python 3.13 or later, with the newest of each
python3 run.py lint     run ruff, mypy and import-linter
python3 run.py tpu      compile for a TPU, which needn't be there, and print the estimates
python3 run.py bench    measure against G'MIC and PyTorch; further arguments go to the benchmarks
"""

import hashlib
import os
import platform
import shutil
import subprocess
import sys
import venv
from collections.abc import Callable
from pathlib import Path

ROOT = Path(__file__).resolve().parent

FILE_SYSTEM_KEY = r"SYSTEM\CurrentControlSet\Control\FileSystem"
LONG_PATHS = f"""Long paths are off in Windows. If pip could not find a file that it was
installing, move this folder nearer to the drive's root, or run this as an administrator:
reg add HKLM\\{FILE_SYSTEM_KEY} /v LongPathsEnabled /t REG_DWORD /d 1 /f"""

# Each task's extras, and its commands.
TASKS = {
    "demo": ("", ["texjax synth leaves -o texture.png --size 1024"]),
    "ui": ("[ui]", ["texjax ui"]),
    "test": ("[test]", ["pytest --numprocesses 2 --dist loadfile"]),
    "oldest": ("[test-core]", ["pytest @tests/core.txt"]),
    "newest": ("[test-core]", ["pytest @tests/core.txt"]),
    "lint": ("[lint]", ["ruff check", "ruff format --check", "mypy", "lint-imports --no-cache"]),
    "tpu": ("", ["python -m experiments.tpu"]),
    "bench": ("[experiments]", ["python -m experiments.benchmarks"]),
}


class Environment:
    def __init__(self, name: str, create: Callable[[Path], None]) -> None:
        self.folder, self.create = ROOT / name, create
        self.scripts = self.folder / ("Scripts" if os.name == "nt" else "bin")

    def run(self, program: str, *arguments: str) -> None:
        """Variables are passed on, with any settings for pip or Hugging Face."""
        if status := subprocess.run([str(self.scripts / program), *arguments], cwd=ROOT).returncode:
            sys.exit(status)

    def install(self, extras: str, pins: list[str]) -> None:
        """Install the project, unless that has been done since its dependencies last changed."""
        digest = hashlib.sha256((ROOT / "pyproject.toml").read_bytes() + extras.encode())
        done = self.folder / f"installed-{digest.hexdigest()[:16]}"
        if done.exists():
            return
        name = self.folder.name
        print(f"Installing texjax{extras} into {name}. This takes a few minutes, once.", flush=True)
        if not any(self.scripts.glob("pip*")):
            self.create(self.folder)
        pip = "python", "-m", "pip", "install", "--quiet", "--no-compile"
        try:
            self.run(*pip, "--editable", f".{extras}", *pins)
        except SystemExit:
            if long_paths_are_off():
                print(LONG_PATHS, file=sys.stderr)
            raise
        done.touch()


def create(folder: Path) -> None:
    venv.create(folder, with_pip=True, symlinks=os.name != "nt")


def create_newest(folder: Path) -> None:
    """The newest JAX needs a later Python than texjax does. Without one, conda-forge's serves."""
    if sys.version_info >= (3, 13):
        return create(folder)
    conda = (
        "create --yes --quiet --override-channels --channel conda-forge python=3.13 pip --prefix"
    )
    for line in "python3.13 -m venv", *(f"{tool} {conda}" for tool in ("micromamba", "conda")):
        program, *arguments = line.split()
        found = shutil.which(program)
        if (
            found
            and not subprocess.run([found, *arguments, folder], capture_output=True).returncode
        ):
            return None
    sys.exit("This task needs Python 3.13. Install it, or micromamba.")


def lower_bounds() -> list[str]:
    import tomllib

    project = tomllib.loads((ROOT / "pyproject.toml").read_text("utf-8"))["project"]
    return [each.replace(">=", "==") for each in project["dependencies"]]


def find_chromium() -> str | None:
    """None stands for Playwright's own copy."""
    return shutil.which("chromium") or shutil.which("google-chrome")


def install_chromium(environment: Environment) -> None:
    """Debian's, where nobody need be asked for a password, or else Playwright's."""
    if shutil.which("apt-get") and os.geteuid() == 0:
        print("Installing Chromium with apt-get, for the tests of the page.", flush=True)
        for line in "apt-get update -qq", "apt-get install -y -qq --no-install-recommends chromium":
            subprocess.run(line.split(), stdout=subprocess.DEVNULL)
    if not find_chromium():
        environment.run("playwright", "install", "chromium")


def unsupported(system: str, machine: str) -> str | None:
    """Why JAX can't be installed for a Python of this kind, if it can't."""
    if (system, machine) == ("Darwin", "x86_64"):
        return (
            "JAX has no build for Intel Macs, so texjax can't run in this Python. On Apple "
            "silicon, install an arm64 Python. Otherwise use Colab, or Linux in a container."
        )
    if system == "Windows" and machine.upper() != "AMD64":
        return "On Windows, JAX needs a 64-bit Python for x86. Install that, or use WSL."
    return None


def long_paths_are_off() -> bool:
    """Whether Windows stops at 260 characters."""
    if sys.platform != "win32":
        return False
    import winreg

    try:
        with winreg.OpenKey(winreg.HKEY_LOCAL_MACHINE, FILE_SYSTEM_KEY) as key:
            return not winreg.QueryValueEx(key, "LongPathsEnabled")[0]
    except OSError:
        return True


def main() -> None:
    if sys.version_info < (3, 11):  # noqa: UP036
        sys.exit("texjax needs Python 3.11 or later.")
    task, *more = sys.argv[1:] or [""]
    if task not in TASKS:
        sys.exit(__doc__)
    if reason := unsupported(platform.system(), platform.machine()):
        sys.exit(reason)
    # pip compiles nothing, so Python must keep what it imports, or each start takes twice as long.
    os.environ.pop("PYTHONDONTWRITEBYTECODE", None)
    extras, commands = TASKS[task]
    if task == "bench" and sys.platform == "linux" and shutil.which("nvidia-smi"):
        extras = "[experiments,cuda13]"  # or only PyTorch could use the card
    environment = Environment(
        f".venv-{task}" if task in ("oldest", "newest") else ".venv",
        create_newest if task == "newest" else create,
    )
    environment.install(extras, lower_bounds() if task == "oldest" else [])
    if task == "test" and not find_chromium():
        install_chromium(environment)
    for command in commands:
        environment.run(*command.split(), *more)


if __name__ == "__main__":
    try:
        main()
    except KeyboardInterrupt:
        sys.exit(130)

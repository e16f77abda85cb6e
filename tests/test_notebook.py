"""The tour, and its first cell in an environment that has no texjax."""

import os
import shutil
import subprocess
import sysconfig
import venv
from pathlib import Path

import nbformat
import pytest
from nbclient import NotebookClient

from tests.end_to_end import quick_compiling  # noqa: F401

ROOT = Path(__file__).parents[1]


def code_cells():
    notebook = nbformat.read(ROOT / "experiments" / "tour.ipynb", 4)
    return notebook, [cell for cell in notebook.cells if cell.cell_type == "code"]


@pytest.mark.long
def test_the_notebook_runs_at_small_sizes_and_shows_pictures(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    notebook, (_, settings, setup, *shown) = code_cells()
    assert all(cell.outputs for cell in shown), "commit it with its pictures"
    settings.source = "SIDE, STEPS, TRAINING_STEPS, REHEARSALS = 80, 4, 2, 1"
    # As `without_flow` does, once the notebook has set JAX up.
    setup.source += "\nimport texjax.patch.fast as fast; fast.improve = lambda *given: given[4]"
    NotebookClient(notebook, timeout=900).execute()
    assert all("image/jpeg" in cell.outputs[-1].data for cell in shown)


@pytest.mark.long
def test_the_first_cell_installs_from_an_upload_a_path_or_a_url_or_says_what_it_needs(tmp_path):
    clone, work = tmp_path / "clone", tmp_path / "content" / "work"
    for folder in "texjax", "pretrained":
        shutil.copytree(ROOT / folder, clone / folder, ignore=shutil.ignore_patterns("__pycache__"))
    for file in "pyproject.toml", "README.md", "LICENSE":
        shutil.copy(ROOT / file, clone)
    for line in "init -q", "add .", "-c user.name=test -c user.email=test@localhost commit -qm all":
        subprocess.run(["git", *line.split()], cwd=clone, check=True)
    work.mkdir(parents=True)
    venv.create(tmp_path / "empty", with_pip=True, symlinks=os.name != "nt")
    python = tmp_path / "empty" / ("Scripts" if os.name == "nt" else "bin") / "python"
    variables = {k: v for k, v in os.environ.items() if k != "PYTHONPATH"}
    variables |= {"PIP_COMPILE": "0"}
    # The dependencies are borrowed once it is installed. `run.py oldest` shows that they suffice.
    use = f"""
sys.path.append({sysconfig.get_path("purelib")!r})
import texjax
print(wanted, texjax.__file__, texjax.plot_results, texjax.synthesize)"""

    def run(*arguments):
        return subprocess.run(
            [python, *arguments], cwd=work, env=variables, capture_output=True, text=True
        )

    def first_cell(source=""):
        cell = code_cells()[1][0].source.replace('SOURCE = ""', f"SOURCE = {source!r}")
        return run("-c", cell.replace('"install",', '"install", "--no-deps",') + use)

    assert "Set SOURCE" in first_cell().stderr
    assert "pip could not install nowhere" in first_cell("nowhere").stderr

    shutil.make_archive(work / "upload", "zip", tmp_path, "clone")
    (colab := work / "google" / "colab").mkdir(parents=True)
    (colab / "files.py").write_text("def upload(): return {'upload.zip': b''}")
    for file in colab / "output.py", work / "IPython" / "display.py":  # JAX imports them in Colab
        file.parent.mkdir(exist_ok=True)
        file.touch()
    for source in "", str(clone), clone.as_uri().replace("://", "://localhost"):  # pip wants a host
        done = first_cell(source)
        assert "function synthesize" in done.stdout, done.stderr
        assert "[plots]" in done.stdout
        assert str(tmp_path / "empty") in done.stdout
        assert ("Upload" in done.stdout) == (not source)
        assert not run("-m", "pip", "uninstall", "--yes", "texjax").returncode

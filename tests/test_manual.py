"""The docs' examples, the notebooks and installation. Run them with ``pytest -m manual``."""

import os
import re
import subprocess
import sys
from pathlib import Path

import pytest

import pymc_regularity as pr

ROOT = Path(__file__).parent.parent
PAGES = [
    p for p in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))] if "```python" in p.read_text()
]


def run(*arguments, **options):
    done = subprocess.run(
        [sys.executable, *map(str, arguments)], capture_output=True, text=True, **options
    )
    assert done.returncode == 0, done.stderr
    return done.stdout


def test_the_interface_page_names_every_export():
    page = (ROOT / "docs" / "interface.md").read_text()
    assert [name for name in pr.__all__ if f"`{name}" not in page] == []


@pytest.mark.manual
@pytest.mark.parametrize("page", PAGES, ids=lambda path: path.stem)
def test_examples_run(page, tmp_path):
    blocks = re.findall(r"```python\n(.*?)```", page.read_text(), flags=re.DOTALL)
    (tmp_path / "page.py").write_text("\n".join(blocks))
    assert run("page.py", cwd=tmp_path)


@pytest.mark.manual
@pytest.mark.parametrize("path", sorted(ROOT.glob("notebooks/*.ipynb")), ids=lambda path: path.stem)
def test_notebooks_run(path, monkeypatch):
    import nbclient
    import nbformat

    monkeypatch.setenv("PYMC_REGULARITY_QUICK", "1")
    notebook = nbformat.read(path, as_version=4)
    assert all(cell.execution_count for cell in notebook.cells if cell.cell_type == "code")
    nbclient.NotebookClient(notebook, timeout=900).execute()


@pytest.mark.manual
@pytest.mark.parametrize("source", ["wheel", "git"])
def test_the_main_command_runs_when_installed_elsewhere(source, tmp_path):
    package = f"git+{ROOT.as_uri()}"
    if source == "wheel":
        run("-m", "pip", "wheel", "--no-deps", "--wheel-dir", tmp_path, ROOT)
        [package] = tmp_path.glob("*.whl")
    run("-m", "pip", "install", "--no-deps", "--target", tmp_path / "site", package)
    options = {"cwd": tmp_path, "env": os.environ | {"PYTHONPATH": str(tmp_path / "site")}}
    assert str(tmp_path) in run("-c", "import pymc_regularity as pr; print(pr.__file__)", **options)
    assert "493.713" in run("-m", "pymc_regularity", **options)

"""Each notebook runs with short chains."""

import nbformat
import pytest
import support
from nbclient import NotebookClient

NOTEBOOKS = sorted((support.ROOT / "notebooks").glob("*.ipynb"))


@pytest.mark.slow
@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)
def test_the_notebook_runs_and_was_committed_with_its_outputs(path, tmp_path, monkeypatch):
    if "FDIC_FILE" in path.read_text("utf-8"):
        monkeypatch.setenv("FDIC_FILE", str(support.shared("fdic_failures.csv")))
    notebook = nbformat.read(path, as_version=4)
    assert all(cell.execution_count for cell in notebook.cells if cell.cell_type == "code")
    committed = [bool(cell.get("outputs")) for cell in notebook.cells]
    notebook.cells[1].source += "\nSAMPLING |= {'chains': 2, 'draws': 100, 'tune': 60, 'cores': 1}"
    NotebookClient(notebook, timeout=600, resources={"metadata": {"path": str(tmp_path)}}).execute()
    shown = [bool(cell.get("outputs")) for cell in notebook.cells]
    assert sum(committed) > 3 and all(now for then, now in zip(committed, shown) if then)

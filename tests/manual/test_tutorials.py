"""Every notebook runs from top to bottom: at a reduced size, and in full under the slow marker."""

import re
from pathlib import Path

import nbformat
import pytest
from nbclient import NotebookClient

TUTORIALS = Path(__file__).resolve().parents[2] / "tutorials"
#: The number of figures, and what replaces the cell that is tagged "parameters".
NOTEBOOKS = {
    "first-fit": (1, ""),
    "neurons-and-populations": (3, "seconds = 2"),
    "rat-cortex": (2, "trials = 6"),
    "bursting-culture": (3, "seconds, max_iterations = 20, 1"),
    "drug-study": (3, "cultures, seconds, max_iterations = 2, 12, 1"),
    "heterogeneity-and-uncertainty": (3, "seconds, units = 2, 6"),
    "planning-an-experiment": (2, "observe, duration, repeats = [6], [2], 2"),
    "predicting-a-perturbation": (3, "seconds, trials = 3, 8"),
    "predicting-an-experiment": (2, "levels, lengths, excitatory, inhibitory = [2], [0.01], 6, 4"),
    "network-families": (2, "seconds, fitted_seconds = 0.1, 1"),
}
#: These take most of a minute even when they are reduced.
LONG = ("drug-study", "planning-an-experiment", "predicting-an-experiment")


def test_no_notebook_is_left_out():
    assert {path.stem for path in TUTORIALS.glob("*.ipynb")} == set(NOTEBOOKS)


@pytest.mark.parametrize("size", ["reduced", pytest.param("full", marks=pytest.mark.slow)])
@pytest.mark.parametrize(
    "name", [pytest.param(name, marks=[pytest.mark.slow] * (name in LONG)) for name in NOTEBOOKS]
)
def test_a_notebook_runs_and_shows_its_figures(name, size, tmp_path, monkeypatch, request):
    monkeypatch.setenv("IPYTHONDIR", str(tmp_path / "ipython"))
    if name in ("rat-cortex", "bursting-culture", "drug-study", "predicting-an-experiment"):
        monkeypatch.setenv("LATENTPOP_DATA", str(request.getfixturevalue("shared") / "data"))
    figures, reduced = NOTEBOOKS[name]
    notebook = nbformat.read(TUTORIALS / f"{name}.ipynb", as_version=4)
    for cell in notebook.cells:
        if size == "reduced" and "parameters" in cell.metadata.get("tags", ()):
            cell.source = reduced
    NotebookClient(notebook, timeout=None, resources={"metadata": {"path": tmp_path}}).execute()
    nbformat.write(notebook, tmp_path / f"{name}.ipynb")  # to be looked at
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    assert sum("image/png" in output.get("data", {}) for output in outputs) == figures
    if name == "first-fit":
        printed = "".join(output.get("text", "") for output in outputs)
        assert float(re.search(r"true activity: fit (\S+),", printed)[1]) > 0.7

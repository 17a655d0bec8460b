"""The notebook runs from top to bottom, and shows the right numbers."""

import json
import re
from pathlib import Path

import nbformat
from nbclient import NotebookClient

from benchmarks.summary import exact_means

PATH = Path(__file__).parents[2] / "examples" / "eight_schools.ipynb"


def test_it_is_stored_without_outputs():
    cells = json.loads(PATH.read_text(encoding="utf-8"))["cells"]
    assert cells
    assert not any(cell.get("outputs") for cell in cells)


def rows_of(html):
    rows = [re.findall(r">([^<]*)</t[hd]>", line) for line in html.splitlines() if "<tr>" in line]
    header, *rows = ([cell.strip() for cell in row] for row in rows)
    return {row[0]: dict(zip(header, row, strict=True)) for row in rows}


def test_its_tables_are_right_or_doubted(tmp_path, monkeypatch):
    monkeypatch.delenv("MPLBACKEND", raising=False)
    monkeypatch.setenv("IPYTHONDIR", str(tmp_path))
    notebook = nbformat.read(PATH, as_version=4)
    NotebookClient(notebook, timeout=600, resources={"metadata": {"path": tmp_path}}).execute()
    shown = [output.get("data", {}) for cell in notebook.cells for output in cell.get("outputs", ())]
    assert sum("image/png" in data for data in shown) == 1
    assert any("elpd_loo" in data.get("text/plain", "") for data in shown)

    table, derived, predicted = [rows_of(data["text/html"]) for data in shown if "text/html" in data][:3]
    exact = exact_means()
    assert ["?" in row["mcse"] for row in derived.values()] == [True, False]
    rows = table["mu"], table["tau"], table["theta[0]"], predicted["effects[0]"]
    for row, truth in zip(rows, (exact["mu"], exact["tau"], *2 * [exact["theta"][0]]), strict=True):
        assert abs(float(row["mean"]) - truth) < 4.5 * float(row["mcse"]) < 0.1 * float(row["std"])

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


def test_its_three_tables_are_right_and_ever_more_precise(tmp_path, monkeypatch):
    monkeypatch.delenv("MPLBACKEND", raising=False)
    monkeypatch.setenv("IPYTHONDIR", str(tmp_path))
    notebook = nbformat.read(PATH, as_version=4)
    NotebookClient(notebook, timeout=600, resources={"metadata": {"path": tmp_path}}).execute()
    shown = [output.get("data", {}) for cell in notebook.cells for output in cell.get("outputs", ())]
    assert sum("image/png" in data for data in shown) == 1

    *tables, timings = (data["text/html"] for data in shown if "text/html" in data)
    assert "seconds" in timings
    exact = exact_means()
    for label, truth in ("mu", exact["mu"]), ("tau", exact["tau"]), ("theta[0]", exact["theta"][0]):
        rows = [rows_of(table)[label] for table in tables]
        plain, reduced, refined = errors = [float(row["mcse"]) for row in rows]
        assert plain > 2 * reduced > 2 * refined
        assert all(abs(float(row["mean"]) - truth) < 4 * e for row, e in zip(rows, errors, strict=True))

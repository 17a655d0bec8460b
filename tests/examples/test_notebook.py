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


def test_it_gives_the_table_and_three_pictures(tmp_path, monkeypatch):
    monkeypatch.delenv("MPLBACKEND", raising=False)
    monkeypatch.setenv("IPYTHONDIR", str(tmp_path))
    notebook = nbformat.read(PATH, as_version=4)
    NotebookClient(notebook, timeout=600, resources={"metadata": {"path": tmp_path}}).execute()
    shown = [output.get("data", {}) for cell in notebook.cells for output in cell.get("outputs", ())]
    assert sum("image/png" in data for data in shown) == 3

    (table,) = (data["text/html"] for data in shown if "variance-reduced" in data.get("text/html", ""))
    rows = [re.findall(r">([^<]*)</t[hd]>", line) for line in table.splitlines() if "<tr>" in line]
    header, *rows = ([cell.strip() for cell in row] for row in rows)
    rows = {row[0]: dict(zip(header, row, strict=True)) for row in rows}
    assert len(rows) == 18
    for label, truth in ("mu", exact_means()["mu"]), ("theta[0]", exact_means()["theta"][0]):
        assert abs(float(rows[label]["mean"]) - truth) < 4 * float(rows[label]["mcse"])
    assert float(rows["mu"]["gain"]) > 5

"""Imports point down the layers that pyproject.toml lists."""

import shutil
import subprocess
import sys
from pathlib import Path

ROOT = Path(__file__).parents[1]
LINT = "from importlinter.cli import lint_imports; raise SystemExit(lint_imports(no_cache=True))"


def lint(folder):
    return subprocess.run([sys.executable, "-c", LINT], cwd=folder, capture_output=True, text=True)


def test_no_import_points_up():
    result = lint(ROOT)
    assert result.returncode == 0, result.stdout + result.stderr


def test_one_that_does_is_caught(tmp_path):
    shutil.copytree(ROOT / "torchsecf", tmp_path / "torchsecf")
    shutil.copy(ROOT / "pyproject.toml", tmp_path)
    (tmp_path / "torchsecf" / "linalg" / "stray.py").write_text("from ..draws import Draws\n")
    result = lint(tmp_path)
    assert result.returncode != 0
    assert "torchsecf.linalg.stray" in result.stdout

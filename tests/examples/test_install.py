"""Each way to install that the README and the notebook give works outside the checkout."""

import json
import os
import shutil
import site
import subprocess
import sys

import pytest

from tests.examples.test_notebook import PATH
from tests.test_docs import ROOT, blocks, commands, repair_chance


@pytest.fixture
def shell(tmp_path):
    """Runs a command beside a `clone`, in a new environment that borrows this one's dependencies."""
    clone, venv = tmp_path / "clone", tmp_path / "venv"
    shutil.copytree(ROOT / "torchsecf", clone / "torchsecf", ignore=shutil.ignore_patterns("__pycache__"))
    for name in "setup.cfg", "pyproject.toml", "README.md", "LICENSE":
        shutil.copy(ROOT / name, clone)
    subprocess.run([sys.executable, "-m", "venv", venv], check=True)
    # A folder on the path has its own .pth files ignored, so an editable torchsecf stays out of sight.
    (next(venv.glob("lib/*/site-packages")) / "borrowed.pth").write_text("\n".join(site.getsitepackages()))
    environment = {key: value for key, value in os.environ.items() if key != "PYTHONPATH"} | {
        "PATH": f"{venv / 'bin'}{os.pathsep}{os.environ['PATH']}",
        "PIP_NO_DEPS": "1",
        "PIP_IGNORE_INSTALLED": "1",
        "IPYTHONDIR": str(tmp_path / "ipython"),
        "URL": clone.as_uri(),
    }

    def call(command):
        done = subprocess.run(
            command, shell=True, cwd=tmp_path, env=environment, capture_output=True, text=True
        )
        assert done.returncode == 0, done.stdout + done.stderr
        return done.stdout

    return call


def check_installed(shell, tmp_path):
    found = shell("""python -c 'import importlib.util as u; print(u.find_spec("torchsecf").origin)'""")
    assert found.startswith(str(tmp_path / "venv"))


@pytest.mark.parametrize("command", [line for line in commands("README.md") if line.startswith("pip ")])
def test_each_install_in_the_readme_works(command, shell, tmp_path):
    if ".whl" in command:
        # This builds the wheel from the sdist, and so tests both.
        shell("cd clone && python -m build")
    if "git+" in command:
        shell("cd clone && git init && git add .")
        shell("cd clone && git -c user.name=A -c user.email=a@example.org -c commit.gpgsign=no commit -m A")
    shell(f"cd clone && {command}")
    check_installed(shell, tmp_path)
    if ".whl" not in command and "git+" not in command:
        return  # pip builds a clone as it does a git URL, and the example is slow
    (tmp_path / "example.py").write_text("".join(blocks("README.md", "python")), encoding="utf-8")
    mean, mcse = map(float, shell("python -X utf8 example.py").splitlines()[-1].split("±"))
    assert abs(mean - repair_chance()) < 4 * mcse


def test_the_notebooks_first_cell_installs_the_clone_that_holds_it(shell, tmp_path):
    cells = json.loads(PATH.read_text(encoding="utf-8"))["cells"]
    first = next(cell for cell in cells if cell["cell_type"] == "code")
    (tmp_path / "clone/examples").mkdir()
    (tmp_path / "clone/examples/cell.ipy").write_text("".join(first["source"]), encoding="utf-8")
    shell("cd clone/examples && python -m IPython cell.ipy")
    check_installed(shell, tmp_path)

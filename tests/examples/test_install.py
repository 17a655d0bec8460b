"""Each way to install that the README and the notebook give works outside the checkout."""

import json
import os
import shutil
import site
import subprocess
import sys

import pytest

from tests.examples.test_notebook import PATH
from tests.test_docs import ROOT, blocks, check_printed, commands, repair_means

COMMIT = "git -c user.name=A -c user.email=a@example.org -c commit.gpgsign=no commit -m A"
SOURCES = {
    # This builds the wheel from the sdist, and so tests both.
    "wheel": "python -m build && pip install dist/torchsecf-*.whl",
    "git": f'git init && git add . && {COMMIT} && pip install "git+$URL"',
}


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


def test_the_install_in_the_readme_works(shell, tmp_path):
    (command,) = (line for line in commands("README.md") if line.startswith("pip "))
    shell(f"cd clone && {command}")
    check_installed(shell, tmp_path)


@pytest.mark.parametrize("source", SOURCES)
def test_the_readme_example_runs_with_no_compiler(source, shell, tmp_path):
    shell(f"cd clone && {SOURCES[source]}")
    check_installed(shell, tmp_path)
    (tmp_path / "example.py").write_text(blocks("README.md", "python")[0], encoding="utf-8")
    check_printed(shell('env -u CXX PATH="$PWD/venv/bin" python example.py'), repair_means())


def test_the_notebooks_first_cell_installs_the_clone_that_holds_it(shell, tmp_path):
    cells = json.loads(PATH.read_text(encoding="utf-8"))["cells"]
    first = next(cell for cell in cells if cell["cell_type"] == "code")
    (tmp_path / "clone/examples").mkdir()
    (tmp_path / "clone/examples/cell.ipy").write_text("".join(first["source"]), encoding="utf-8")
    shell("cd clone/examples && python -m IPython cell.ipy")
    check_installed(shell, tmp_path)

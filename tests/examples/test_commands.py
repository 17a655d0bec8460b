"""The slow shell commands in the README and the manual run as they are written."""

import os
import subprocess
import sys
from pathlib import Path

import pytest

from tests.test_docs import ROOT, commands


def output(command):
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    # make uses the environment that runs this test, and builds none.
    environment = os.environ | {"PATH": path, "MAKEFLAGS": f"BIN={Path(sys.executable).parent} READY="}
    done = subprocess.run(command, shell=True, cwd=ROOT, env=environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


def test_the_demo_prints_a_table():
    assert "make demo" in commands("README.md")
    assert "r_hat" in output("make demo")


@pytest.mark.parametrize("command", commands("docs/benchmarks.md"))
def test_a_benchmark_prints_a_table(command):
    assert "| Auto" in output(command)

"""The examples in docs/pyro.md run, and give the values that the page states."""

import re
from pathlib import Path

import pyro
import pytest

import torchsecf


def test_the_examples_run():
    pyro.set_rng_seed(0)
    page = (Path(__file__).parents[2] / "docs" / "pyro.md").read_text(encoding="utf-8")
    names = {}
    exec("\n".join(re.findall(r"```python\n(.*?)```", page, re.DOTALL)), names)
    assert torchsecf.estimate(lambda s: s["wait"], names["draws"]).mean == pytest.approx(0.5, abs=1e-3)
    assert names["result"].mean == pytest.approx(1.5061, abs=1e-3)

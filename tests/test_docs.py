"""The code in the README and the manual runs, and does what the pages say."""

import re
from pathlib import Path

import pyro
import pytest
import torch

ROOT = Path(__file__).parents[1]


def run(page, mentioning=""):
    names = {}
    blocks = re.findall(r"```python\n(.*?)```", (ROOT / page).read_text(encoding="utf-8"), re.DOTALL)
    with torch.random.fork_rng(), pyro.get_param_store().scope():
        torch.manual_seed(0)
        exec("\n".join(block for block in blocks if mentioning in block), names)
    return names


def check_example(package):
    """Each sampler's example fits one model, whose posterior is Gamma(14, 6)."""
    rate = run("docs/other-samplers.md", f"import {package}")["table"]["rate"]
    assert abs(rate["mean"] - 14 / 6) < 4 * rate["mcse"] + 1e-6
    assert abs(rate["std"] - 14**0.5 / 6) < 1e-4


def test_the_readme_example_agrees_with_quadrature(capsys):
    repair = run("README.md")["repair"]
    shape, rate = torch.meshgrid(2 * [torch.linspace(-6, 6, 400, dtype=torch.float64).exp()], indexing="ij")
    hours = torch.tensor([0.8, 2.1, 1.4, 3.9, 0.6, 1.7])[:, None, None]
    logs = (
        torch.distributions.Gamma(shape, rate).log_prob(hours).sum(0)
        - (shape.log() ** 2 + rate.log() ** 2) / 2
    )
    truth = logs.flatten().softmax(0) @ torch.special.gammainc(shape, 2 * rate).flatten()
    assert abs(repair.mean - truth) < 4 * repair.mcse < repair.mc_mcse
    header = re.search(r"^ +mean .*$", (ROOT / "README.md").read_text(encoding="utf-8"), re.MULTILINE)[0]
    assert capsys.readouterr().out.splitlines()[0].split() == header.split()


@pytest.mark.parametrize("page", ["index", "scale"])
def test_the_gamma_examples_agree_with_the_closed_form(page):
    names = run(f"docs/{page}.md")
    shapes, result = names["target"].concentration, names["result"]
    truth = ((shapes + 0.5).lgamma() - shapes.lgamma()).exp()
    assert ((result.mean - truth).abs() < 4 * result.mcse).all()
    assert (result.gain > 100).all()


def test_the_pyro_examples_give_the_values_on_the_page():
    names = run("docs/pyro.md")
    assert names["secf"].estimate(lambda s: s["wait"], names["draws"]).mean == pytest.approx(0.5, abs=1e-3)
    assert names["result"].mean == pytest.approx(1.5061, abs=1e-3)


@pytest.mark.filterwarnings("ignore::torchsecf.SteinWarning")
@pytest.mark.parametrize("page", ["training", "kernels", "thinning", "quantiles", "evidence", "refine"])
def test_the_assertions_in_a_page_hold(page):
    assert "\nassert " in (ROOT / "docs" / f"{page}.md").read_text(encoding="utf-8")
    run(f"docs/{page}.md")


@pytest.mark.filterwarnings("ignore::torchsecf.SteinWarning")
def test_the_recipes_for_zvcvs_options_give_its_outputs():
    product = run("docs/zvcv.md")["product"]
    # From ZVCV 2.1.3's CF, without and with one_in_denom.
    assert product.mean.item() == pytest.approx(0.343341057907, abs=1e-6)
    assert (product.mean / (1 + product.ksd**2)).item() == pytest.approx(0.343333893766, abs=1e-6)

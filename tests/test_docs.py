"""The code in the README and the manual runs, and does what the pages say.

A fenced block is Python, a shell's, or `text`, which is output. Formulae are indented, and not fenced.
"""

import re
import shlex
import shutil
import warnings
from configparser import ConfigParser
from pathlib import Path

import pandas as pd
import pyro
import pytest
import torch
from matplotlib import pyplot
from scipy import stats

import torchsecf as secf
from benchmarks.summary import exact_means
from tests.targets import generator
from torchsecf.__main__ import main

ROOT = Path(__file__).parents[1]
PAGES = sorted(str(path.relative_to(ROOT)) for path in [*ROOT.glob("*.md"), *ROOT.glob("docs/*.md")])
# The sections of docs/samplers.md. The other three are run with their samplers' own tests.
SAMPLERS = {"pyro": "Pyro", "numpyro": "NumPyro", "cmdstanpy": "Stan", "pymc": "PyMC, nutpie and Bambi"}
# These have a test of their own below. Every other page's assertions are its test.
CHECKED = ["README.md"]
CHECKED += [f"docs/{page}.md" for page in ("index", "tutorial", "summary", "samplers", "paper", "warnings")]


def read(page):
    return (ROOT / page).read_text(encoding="utf-8")


def blocks(page, language, section=None):
    """The code of a page's blocks in one language; or of those under one second-level heading."""
    text = read(page) if section is None else read(page).split(f"\n## {section}\n")[1].split("\n## ")[0]
    return re.findall(rf"```{language}\n(.*?)```", text, re.DOTALL)


def commands(page):
    lines = "".join(blocks(page, "bash")).splitlines()
    return [command for line in lines if (command := line.partition("#")[0].strip())]


def run(page, section=None):
    names = {}
    with torch.random.fork_rng(), pyro.get_param_store().scope():
        torch.manual_seed(0)
        exec("\n".join(blocks(page, "python", section)), names)
    return names


def check_example(package):
    """Each sampler's example fits one model, whose posterior is Gamma(14, 6)."""
    names = run("docs/samplers.md", SAMPLERS[package])
    rate = names["table"]["rate"]
    assert abs(rate["mean"] - 14 / 6) < 4 * rate["mcse"] + 1e-6
    assert abs(rate["std"] - 14**0.5 / 6) < 1e-4
    return names


def rows_of(text):
    """The mean and the mcse of each row of a printed table."""
    rows = [line.split() for line in text.split("\n\n")[0].splitlines()[1:]]
    return {row[0]: (float(row[1]), float(row[6].rstrip("?"))) for row in rows}


def repair_means():
    """The posterior means of the README's model, by quadrature."""
    shape, rate = torch.meshgrid(2 * [torch.linspace(-6, 6, 400, dtype=torch.float64).exp()], indexing="ij")
    hours = torch.tensor([0.8, 2.1, 1.4, 3.9, 0.6, 1.7])[:, None, None]
    logs = (
        torch.distributions.Gamma(shape, rate).log_prob(hours).sum(0)
        - (shape.log() ** 2 + rate.log() ** 2) / 2
    )
    weights = logs.flatten().softmax(0)
    return {"shape": float(weights @ shape.flatten()), "rate": float(weights @ rate.flatten())}


def check_printed(text, means):
    """A table's rows are right, but for the rounding of their last digit."""
    rows = rows_of(text)
    assert rows.keys() == means.keys()
    assert all(abs(mean - means[name]) < 4.5 * mcse for name, (mean, mcse) in rows.items())


def test_no_block_escapes_these_tests():
    for page in PAGES:
        assert set(re.findall(r"```(.*)", read(page))[::2]) <= {"python", "bash", "text"}, page
    by_section = [code for title in SAMPLERS.values() for code in blocks("docs/samplers.md", "python", title)]
    assert by_section == blocks("docs/samplers.md", "python")


@pytest.mark.slow
def test_the_readme_agrees_with_quadrature(capsys):
    names, means = run("README.md"), repair_means()
    for text in capsys.readouterr().out, *blocks("README.md", "text"):
        check_printed(text, means)
    for way in "from_model", "from_guide", "from_run", "refined":
        for site, row in names[way].items():
            assert abs(row["mean"] - means[site]) < 4 * row["mcse"] < 0.01 * row["std"]


@pytest.mark.slow
def test_the_tutorial_agrees_with_quadrature(capsys):
    with pytest.warns(secf.SteinWarning, match="of 1/tau"):
        names, exact = run("docs/tutorial.md"), exact_means()
    for text in capsys.readouterr().out, blocks("docs/tutorial.md", "text")[0]:
        check_printed(text, {site: float(exact[site]) for site in ("mu", "tau")})
    assert names["helps"].reliable
    assert [bool(row["reliable"]) for row in names["derived"].values()] == [False, True]
    repeat = names["repeat"]["effects"]
    assert ((repeat["mean"] - exact["theta"]).abs() < 4 * repeat["mcse"]).all()
    assert "elpd_loo" in str(names["loo"])


def test_the_filters_on_the_warnings_page_hide_one_warning_and_raise_the_rest():
    x = torch.randn(200, 1, generator=generator())
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        run("docs/warnings.md")
        assert not secf.quantile(x[:, 0], secf.Draws(x, -x), 0.999).reliable
        with pytest.raises(secf.SteinWarning, match="scores do not fit"):
            secf.estimate(x, secf.Draws(x, x))


def test_the_first_example_agrees_with_the_closed_form():
    names = run("docs/index.md")
    shapes, result = names["target"].concentration, names["result"]
    truth = ((shapes + 0.5).lgamma() - shapes.lgamma()).exp()
    assert ((result.mean - truth).abs() < 4 * result.mcse).all()
    assert (result.gain > 100).all()


def test_the_summary_page_agrees_with_the_closed_form():
    pyplot.close("all")
    names, gamma = run("docs/summary.md"), stats.gamma(2)
    assert len(pyplot.get_fignums()) == 4
    pyplot.close("all")
    assert abs(names["table"]["x"]["mean"] - 2) < 4 * names["table"]["x"]["mcse"]
    for result, truth in (names["ends"], gamma.ppf([0.05, 0.95])), (names["below"], gamma.cdf(1)):
        assert ((result.mean - torch.tensor(truth)).abs() < 4 * result.mcse).all()
        assert (result.mcse < result.mc_mcse).all()


def test_the_pyro_examples_agree_with_the_closed_form():
    names = check_example("pyro")
    assert secf.estimate(lambda s: s["rate"], names["draws"], secf.ZV()).mean == pytest.approx(14 / 6)
    assert names["result"].mean == pytest.approx(14 / 6, abs=1e-3)


@pytest.mark.filterwarnings("ignore::torchsecf.SteinWarning")
def test_the_recipes_for_zvcvs_options_give_its_outputs():
    x = torch.tensor([-1.6, -0.9, -0.5, -0.2, 0.1, 0.4, 0.7, 0.9, 1.2, 1.4, 1.7, 2.0], dtype=torch.float64)
    product = secf.estimate(x.sin(), secf.Draws(x, 2 - x.exp()), run("docs/paper.md")["method"])
    # From ZVCV 2.1.3's CF, without and with one_in_denom.
    assert product.mean.item() == pytest.approx(0.343341057907, abs=1e-6)
    assert (product.mean / (1 + product.ksd**2)).item() == pytest.approx(0.343333893766, abs=1e-6)


@pytest.mark.filterwarnings("ignore::torchsecf.SteinWarning")
@pytest.mark.parametrize("page", [page for page in PAGES if page not in CHECKED and blocks(page, "python")])
def test_a_page_runs_and_its_assertions_hold(page):
    assert "\nassert " in "".join(blocks(page, "python"))
    run(page)


@pytest.mark.parametrize("page", [page for page in PAGES if commands(page)])
def test_the_shell_commands_work(page, tmp_path, monkeypatch):
    for command in commands(page):
        match shlex.split(command):
            case ["torchsecf", "summary", pattern, *options]:
                for file in ROOT.glob("tests/adapters/stan/common_*.csv"):
                    shutil.copy(file, tmp_path / file.name.replace("common", "output"))
                monkeypatch.chdir(tmp_path)
                assert main(["summary", pattern, *options]) == 0
                (row,) = pd.read_csv("table.csv").itertuples()
                assert abs(row.mean - 11 / 7) < 4 * row.mcse  # scale's posterior is Gamma(11, 7)
            case ["make", "demo"] | ["pip", "install", _] if page == "README.md":
                pass  # tests/examples runs each of these
            case ["python", "-m", "benchmarks", *_] if page == "docs/benchmarks.md":
                pass  # and these
            case ["make", _]:
                # These run the tests, so a test cannot run them.
                assert command in read(".ci/run").splitlines()
            case _:
                pytest.fail(f"No test runs `{command}`.")


def test_the_changelog_and_the_citation_have_the_version():
    (setup := ConfigParser()).read_string(read("setup.cfg"))
    version = setup["metadata"]["version"]
    assert secf.__version__ == version
    assert f"\nversion: {version}\n" in read("CITATION.cff")
    assert f"\n## {version}\n" in read("CHANGELOG.md")

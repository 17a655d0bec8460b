"""Real CmdStan runs, through cmdstanpy and from their files."""

import shutil
import subprocess
import sys
from pathlib import Path

import cmdstanpy
import pytest
import torch

import torchsecf as secf
from tests.adapters import common
from tests.test_docs import check_example

pytestmark = pytest.mark.filterwarnings("error:The scores do not fit")
ROOT = Path(__file__).parents[2]
KEEP = {"save_latent_dynamics" if cmdstanpy.__version__ < "2" else "save_diagnostics": True}
OPTIONS = {"chains": 2, "seed": 1, "iter_sampling": 500, "show_progress": False}


@pytest.fixture(scope="module")
def model(tmp_path_factory):
    source = tmp_path_factory.mktemp("stan") / "common.stan"
    source.write_text((ROOT / "tests/adapters/stan/common.stan").read_text())
    return cmdstanpy.CmdStanModel(stan_file=source, cpp_options={"O": 0})


def test_a_fit_gives_the_closed_forms_under_stans_names(model):
    fit = model.sample(**OPTIONS, **KEEP)
    common.check(secf.summary(fit))
    for name in "a", "corr", "predicted":
        torch.testing.assert_close(secf.from_cmdstan(fit).sites[name], torch.tensor(fit.stan_variable(name)))


def test_saved_warm_up_is_dropped_under_thinning(model, tmp_path):
    fit = model.sample(**OPTIONS, **KEEP, thin=3, save_warmup=True, output_dir=tmp_path)
    found, scale = secf.from_cmdstan(tmp_path / "*.csv"), torch.tensor(fit.stan_variable("scale"))
    assert len(scale) == 2 * 167
    torch.testing.assert_close((found.sites["scale"], found.samples[:, 0].exp()), (scale, scale))


def test_cmdstans_own_naming_of_several_chains_is_followed(model, tmp_path):
    command = (
        "sample num_samples=50 num_chains=2 random seed=1 output file=out.csv diagnostic_file=latent.csv"
    )
    subprocess.run([model.exe_file, *command.split()], cwd=tmp_path, check=True, capture_output=True)
    assert secf.from_cmdstan(tmp_path / "out_*.csv").samples.shape == (100, 12)


def test_a_fit_with_no_diagnostic_files_is_told_the_option(model):
    with pytest.raises(ValueError, match=next(iter(KEEP)) + "=True"):
        secf.summary(model.sample(**OPTIONS))


@pytest.mark.parametrize("method", ["optimize", "variational", "pathfinder"])
def test_other_methods_output_is_refused(model, method, tmp_path):
    fit = getattr(model, method)(
        seed=1, output_dir=tmp_path, **{"require_converged": False} if method == "variational" else {}
    )
    with pytest.raises(TypeError, match="no MCMC draws"):
        secf.from_cmdstan(fit)
    with pytest.raises(ValueError, match=f"output of the method '{method}'"):
        secf.from_cmdstan(tmp_path / "*.csv")


def test_the_manuals_example_gives_the_closed_form(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    check_example("cmdstanpy")


def test_the_command_works_from_a_wheel_outside_the_checkout(tmp_path):
    def call(*command):
        return subprocess.run(command, cwd=tmp_path, check=True, capture_output=True, text=True).stdout

    source, venv = tmp_path / "source", tmp_path / "venv"
    shutil.copytree(ROOT / "torchsecf", source / "torchsecf")
    for name in "setup.cfg", "pyproject.toml", "README.md", "LICENSE":
        shutil.copy(ROOT / name, source)
    call(sys.executable, "-m", "build", "--wheel", "--outdir", "dist", source)
    call(sys.executable, "-m", "venv", "--system-site-packages", venv)
    call(venv / "bin/pip", "install", "--no-deps", "--ignore-installed", *tmp_path.glob("dist/*.whl"))
    assert "scale" in call(
        venv / "bin/torchsecf", "summary", "-i", "scale", *ROOT.glob("tests/adapters/stan/*.csv")
    )
    where, *loaded = call(
        venv / "bin/python", "-c", "import sys, torchsecf; print(torchsecf.__file__, *sys.modules)"
    ).split()
    assert where.startswith(str(venv))
    assert not {"arviz", "cmdstanpy", "jax", "numpyro", "nutpie", "pymc", "pytensor", "xarray"} & set(loaded)

"""Real CmdStan runs, through cmdstanpy and from their files."""

import re
import shutil
import subprocess
import sys
import warnings
from pathlib import Path

import cmdstanpy
import pytest
import torch

import torchsecf as secf
from tests.adapters import common
from tests.test_docs import check_example

pytestmark = pytest.mark.filterwarnings("error:The scores do not fit", "error:The angle")
ROOT = Path(__file__).parents[2]
KEEP = {"save_latent_dynamics" if cmdstanpy.__version__ < "2" else "save_diagnostics": True}
OPTIONS = {"chains": 2, "seed": 1, "iter_sampling": 500, "show_progress": False}


@pytest.fixture(scope="module")
def model(tmp_path_factory):
    source = tmp_path_factory.mktemp("stan") / "common.stan"
    source.write_text((ROOT / "tests/adapters/stan/common.stan").read_text())
    return cmdstanpy.CmdStanModel(stan_file=source, cpp_options={"O": 0})


@pytest.fixture(scope="module")
def transit(tmp_path_factory):
    """A date that six figures cannot hold, data, and a parameter named like another's momentum."""
    source = tmp_path_factory.mktemp("stan") / "transit.stan"
    source.write_text("""
        data { real seen; }
        parameters { real onset; real<lower=0> p_onset; real epoch; }
        model { seen ~ normal(onset, 1); p_onset ~ gamma(3, 2); epoch ~ normal(58000.13, 0.02); }
    """)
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


def test_lists_of_names_in_cmdstans_arguments_are_followed(model, tmp_path):
    command = "sample num_samples=50 num_chains=2 output file=a.csv,b.csv diagnostic_file=u.csv,latent/v.csv"
    (tmp_path / "latent").mkdir()
    command = command.replace("latent", str(tmp_path / "latent"))
    subprocess.run([model.exe_file, *command.split()], cwd=tmp_path, check=True, capture_output=True)
    assert secf.from_cmdstan([tmp_path / "b.csv", tmp_path / "a.csv"]).samples.shape == (100, 12)
    assert secf.from_cmdstan(tmp_path / "b.csv").samples.shape == (50, 12)


def test_parameters_called_x_and_p_x_are_read(transit):
    table = secf.summary(transit.sample({"seen": 3.0}, **OPTIONS, **KEEP, sig_figs=15))
    for name, exact in ("onset", 3), ("p_onset", 1.5), ("epoch", 58000.13):
        assert abs(table[name]["mean"] - exact) < 4 * table[name]["mcse"] < 1e-6
        assert table[name]["reliable"]


def test_an_angle_and_a_bound_that_were_not_declared_are_named(tmp_path):
    source = tmp_path / "loose.stan"
    source.write_text("""
        data { int wall; }
        parameters { real x; }
        model { if (wall) x ~ exponential(1); else x ~ von_mises(0, 2); }
    """)
    loose = cmdstanpy.CmdStanModel(stan_file=source, cpp_options={"O": 0})
    with pytest.warns(secf.SteinWarning, match="angle 'x'"):
        secf.from_cmdstan(loose.sample({"wall": 0}, **OPTIONS, **KEEP))
    with pytest.warns(secf.SteinWarning, match="Declare every bound"):
        assert not secf.summary(loose.sample({"wall": 1}, **OPTIONS, **KEEP))["x"]["reliable"]


def test_a_parameter_rounded_beyond_its_spread_is_doubted_alone(transit):
    fit = transit.sample({"seen": 3.0}, **OPTIONS, **KEEP, sig_figs=6)
    with pytest.warns(secf.SteinWarning, match="spread of epoch,.*6 significant figures.*sig_figs"):
        onset, epoch = secf.summary(fit, sites=["onset", "epoch"]).values()
    assert abs(epoch["mean"] - 58000.13) < 2 * epoch["mcse"]
    assert abs(onset["mean"] - 3) < 4 * onset["mcse"] < 1e-3
    assert [bool(row["reliable"]) for row in (onset, epoch)] == [True, False]


@pytest.mark.parametrize("gone", [False, True])
@pytest.mark.parametrize("seen", [3.0, 3.5])
def test_jobs_with_temporary_data_files_are_pooled_and_doubted_if_they_differed(
    transit, seen, gone, tmp_path
):
    for seed, value in enumerate([3.0, seen], 1):
        options = OPTIONS | {"seed": seed, "output_dir": tmp_path / str(seed)}
        fit = transit.sample({"seen": value}, **options, **KEEP)
        if not gone:
            header = Path(getattr(fit, "runset", fit).csv_files[0]).read_text()
            Path(re.search(r"file = (.*json)", header)[1]).write_text(f'{{"seen": {value}}}')
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        assert secf.from_cmdstan([tmp_path / "1", tmp_path / "2"]).num_chains == 4
    assert ["data files probably differed" in str(w.message) for w in caught] == [True] * (seen != 3)


def test_the_seed_in_the_message_repeats_a_run_that_kept_no_gradients(transit):
    data = {"seen": 3.0}
    fit = transit.sample(data, **OPTIONS | {"seed": None})
    with pytest.raises(ValueError, match="no diagnostic file") as refusal:
        secf.summary(fit)
    seed = int(re.search(r"seed=(\d+)", str(refusal.value))[1])
    found = secf.from_cmdstan(transit.sample(data, **OPTIONS | KEEP | {"seed": seed})).sites["onset"]
    torch.testing.assert_close(found, torch.tensor(fit.stan_variable("onset")), rtol=1e-12, atol=0)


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

"""`sample`, from a Pyro model to a table, against closed forms."""

import sys
import warnings

import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro.infer.autoguide import AutoDelta, AutoNormal

import torchsecf as secf
from benchmarks.models import MODELS, pyro_language
from tests.targets import generator

from .test_models import centred_schools, schools_without_the_neck

pytestmark = pytest.mark.filterwarnings("error::torchsecf.SteinWarning")


def counts(totals, exposure=1.0):
    with pyro.plate("groups", len(totals)):
        rate = pyro.sample("rate", dist.Gamma(2.0, 1.0))
        pyro.deterministic("one", rate / rate)
        pyro.sample("total", dist.Poisson(exposure * rate), obs=totals)


def regression(x, y):
    beta = pyro.sample("beta", dist.Normal(0.0, 100.0).expand([x.shape[1]]).to_event(1))
    noise = pyro.sample("noise", dist.LogNormal(0.0, 1.0))
    pyro.sample("y", dist.Normal(x @ beta, noise).to_event(1), obs=y)


def assert_right(row, exact, precision=0.02):
    assert row["reliable"].all()
    assert ((row["mean"] - exact).abs() < 4.5 * row["mcse"]).all()
    assert (row["mcse"] < precision * row["std"]).all()


def quiet_summary(model, **options):
    """The table, and the text of the warnings of `sample`."""
    with warnings.catch_warnings(record=True) as heard:
        warnings.simplefilter("always")
        draws = secf.sample(model, **options)
        text = " ".join(str(own.message) for own in heard)
        return secf.summary(draws), text


@pytest.mark.parametrize("seed", range(4))
def test_any_sizes_give_the_conjugate_answer(seed):
    d, chains = (int(torch.randint(*ends, (), generator=generator(seed))) for ends in ((1, 24), (21, 150)))
    totals = torch.poisson(torch.full((d,), 3.0), generator(seed))
    draws = secf.sample(
        counts, totals, model_kwargs={"exposure": 1.7}, chains=chains, generator=generator(seed)
    )
    assert draws.num_chains == chains
    row = secf.summary(draws)["rate"]
    assert row["r_hat"].max() < 1.15
    assert_right(row, (2 + totals) / 2.7)
    assert ((row["std"] - (2 + totals).sqrt() / 2.7).abs() < 4.5 * row["mcse_std"]).all()


@pytest.mark.parametrize("kind", [None, AutoNormal, AutoDelta])
def test_a_regression_whose_columns_span_four_decades_is_right(kind):
    scales, random = torch.logspace(-2, 2, 5), generator()
    x = torch.randn(83, 5, generator=random) * scales
    y = x @ (1 / scales) + 0.7 * torch.randn(83, generator=random)
    with pyro.get_param_store().scope(), torch.random.fork_rng():
        torch.manual_seed(0)
        if guide := kind and kind(regression):
            # So few steps leave the guide far from the posterior.
            svi = pyro.infer.SVI(regression, guide, pyro.optim.Adam({"lr": 0.02}), pyro.infer.Trace_ELBO())
            [svi.step(x, y) for _ in range(60)]
        table = secf.summary(secf.sample(regression, x, y, guide=guide))

    x, y, noise = x.double(), y.double(), torch.linspace(0.3, 1.5, 401, dtype=torch.float64)
    marginal = dist.MultivariateNormal(0 * y, 1e4 * x @ x.T + noise[:, None, None] ** 2 * torch.eye(83))
    mass = (marginal.log_prob(y) - noise.log() ** 2 / 2 - noise.log()).softmax(0)
    means = torch.linalg.solve(x.T @ x + 1e-4 * noise[:, None, None] ** 2 * torch.eye(5), (x.T @ y)[:, None])
    assert_right(table["beta"], mass @ means[..., 0])
    assert_right(table["noise"], mass @ noise)


def test_centred_eight_schools_is_right_and_reliable():
    _, grid, mass = schools_without_the_neck(1)
    table = secf.summary(secf.sample(centred_schools), sites=["tau", "small"])
    assert_right(table["tau"], mass @ grid)
    assert_right(table["small"], mass[grid < 0.5].sum())


@pytest.mark.slow
@pytest.mark.parametrize("units", [1, 9])
def test_neals_funnel_is_right_or_doubted(units):
    def funnel():
        scale = (pyro.sample("v", dist.Normal(0.0, 3.0)) / 2).exp()
        pyro.sample("x", dist.Normal(0.0, scale).expand([units]).to_event(1))

    row = quiet_summary(funnel, steps=5000)[0]["v"]
    right = abs(row["mean"]) < 4 * row["mcse"] and abs(row["std"] - 3) < 4 * row["mcse_std"]
    assert right or not row["reliable"]


def two_modes(log_weight):
    def model():
        x = pyro.sample("x", dist.Normal(0.0, 3.0).mask(False))
        parts = dist.Normal(torch.tensor([-6.0, 6.0]), torch.tensor([1.0, 0.5])).log_prob(x)
        pyro.factor("modes", (parts + torch.tensor([log_weight, 0.0])).logsumexp(0))

    return model


@pytest.mark.slow
def test_two_unequal_modes_are_named():
    table, text = quiet_summary(two_modes(-1.5), chains=53)
    assert "separate modes" in text
    assert not table["x"]["reliable"]
    assert table["x"]["r_hat"] > 3


@pytest.mark.parametrize("log_weight", [-20.0, -300.0])
def test_no_chain_stays_in_a_mode_without_mass(log_weight):
    assert_right(secf.summary(secf.sample(two_modes(log_weight), chains=53))["x"], 6.0)


def test_a_chain_that_sticks_on_its_way_in_does_not_slow_the_rest():
    # With this seed, one chain of 128 starts where hardly any move is accepted.
    draws = secf.sample(MODELS["robust"](pyro_language()), precision=0.01, steps=1500, compile=False)
    moved = draws.samples.unflatten(0, (draws.num_chains, -1)).diff(dim=1).any(2)
    assert moved.double().mean(1).min() > 0.5
    # On the oldest torch's random stream, one move diverges by chance.
    if torch.__version__ >= "2.5":
        assert "diverged" not in str(secf.summary(draws, sites=["sigma"]))


def test_a_precision_beyond_float32_is_refused_before_the_work():
    with pytest.raises(ValueError, match="float32 cannot give"):
        secf.sample(counts, torch.ones(3), precision=1e-7)


def test_a_table_that_would_not_fit_is_refused_before_the_work(monkeypatch):
    def model():
        pyro.sample("x", dist.Normal(0.0, 1.0).expand([301]).to_event(1))

    monkeypatch.setattr("torchsecf.linalg.memory.available_bytes", lambda device: 3e8)
    with pytest.raises(ValueError, match="The table of 1,001 chains"):
        secf.sample(model, chains=1001)


@pytest.mark.parametrize(
    ("arguments", "error", "message"),
    [
        ({"model": 3}, TypeError, "needs a Pyro model"),
        ({"model": lambda: None}, ValueError, "no continuous latent site"),
        ({"guide": lambda: None}, ValueError, "none of the latent sites"),
        ({"model_kwargs": 3}, TypeError, "must be a dict"),
        ({"compile": "yes"}, TypeError, "compile"),
    ],
)
def test_a_bad_argument_is_refused(arguments, error, message):
    with pytest.raises(error, match=message):
        secf.sample(**{"model": centred_schools} | arguments)


def test_it_repeats_and_leaves_the_global_generator_alone(capsys):
    before, totals = torch.get_rng_state(), torch.tensor([1.0, 4.0])
    first, second = (secf.sample(counts, totals, chains=31, progress=show) for show in (True, False))
    assert torch.equal(first.samples, second.samples)
    assert torch.equal(before, torch.get_rng_state())
    shown = capsys.readouterr().err
    assert "warm-up" in shown and "of 0.02" in shown


def test_it_goes_on_without_a_compiler(monkeypatch):
    def broken(*args, **kwargs):
        raise OSError("no C++ compiler")

    monkeypatch.setattr(torch, "compile", broken)
    with pytest.warns(secf.SteinWarning, match="not compiled .no C.. compiler"):
        draws = secf.sample(counts, torch.tensor([3.0]), compile=True, chains=41)
    assert_right(secf.summary(draws)["rate"], 2.5)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::DeprecationWarning")
def test_a_compiled_model_is_right_and_leaves_subnormal_numbers_alone():
    totals = torch.tensor([0.0, 3.0, 11.0])
    assert_right(secf.summary(secf.sample(counts, totals, compile=True))["rate"], (2 + totals) / 2)
    assert sys.float_info.min / 2 > 0


@pytest.mark.parametrize("change", [1.0, 300.0], ids=["a little", "far"])
def test_a_result_follows_data_that_have_changed(change):
    totals = torch.tensor([40.0, 7.0])
    draws = secf.sample(counts, totals, chains=67)
    totals[0] += change
    assert_right(secf.summary(secf.refine(draws, precision=0.02))["rate"], (2 + totals) / 2)

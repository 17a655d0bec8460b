"""`predict`, against conjugate predictive distributions."""

from contextlib import nullcontext

import pyro
import pyro.distributions as dist
import pytest
import torch

import torchsecf as secf
from torchsecf import prediction

pytestmark = pytest.mark.filterwarnings("error::torchsecf.SteinWarning")

EXPOSURE, COUNTS = torch.tensor([0.5, 1.0, 1.5]).double(), torch.tensor([1.0, 2.0, 4.0]).double()
SHAPE, RATE = 2 + COUNTS.sum(), 1 + EXPOSURE.sum()
NEW = torch.linspace(0.3, 5, 37).double()


def model(exposure, counts=None, extra=None):
    rate = pyro.sample("rate", dist.Gamma(exposure.new_tensor(2.0), 1.0))
    with pyro.plate("rows", len(exposure)):
        mean = pyro.deterministic("mean", rate * exposure, event_dim=0)
        pyro.sample("count", dist.Poisson(mean), obs=counts)
    if extra:
        extra(rate)


@pytest.fixture(scope="module")
def draws():
    return secf.sample(model, EXPOSURE, COUNTS, chains=67)


def assert_near(row, mean, std, tolerance):
    assert row["reliable"].all()
    assert ((row["mean"] - mean).abs() < 4.5 * row["mcse"]).all()
    torch.testing.assert_close(row["std"], std, rtol=tolerance, atol=0)


@pytest.mark.parametrize("held", [2**29, 2**19])
def test_the_predictive_mean_and_sd_are_the_negative_binomials(draws, held, monkeypatch):
    monkeypatch.setattr(prediction, "_HELD", held)
    state, table = torch.get_rng_state(), secf.predict(draws, NEW)
    assert torch.equal(state, torch.get_rng_state())
    assert list(table) == ["mean", "count"]
    exact = dist.GammaPoisson(SHAPE, RATE / NEW)
    assert_near(table["count"], exact.mean, exact.stddev, 0.002)
    assert_near(table["mean"], exact.mean, SHAPE.sqrt() * NEW / RATE, 0.005)
    assert (table["count"]["mcse"] < 1e-3 * exact.stddev).all()
    masses = exact.log_prob(torch.arange(100.0)[:, None]).exp().cumsum(0)
    assert (table["count"]["95.0%"] - (masses < 0.95).sum(0)).abs().max() <= 1
    assert "count[36]" in str(table)


def test_a_site_below_another_that_is_simulated_has_both_variances(draws):
    def extra(rate):
        pyro.sample("reading", dist.Normal(pyro.sample("level", dist.Normal(rate, 0.5)), 2.0))

    table = secf.predict(draws, NEW, model_kwargs={"extra": extra}, sites=["reading", "level"])
    assert list(table) == ["reading", "level"]
    assert_near(table["level"], SHAPE / RATE, (SHAPE / RATE**2 + 0.25).sqrt(), 0.005)
    assert_near(table["reading"], SHAPE / RATE, (SHAPE / RATE**2 + 4.25).sqrt(), 0.02)


@pytest.mark.parametrize("branches", [False, True])
def test_a_distribution_with_no_moments_is_simulated(draws, branches):
    def extra(rate):
        shift = dist.transforms.AffineTransform(rate if not branches or rate > 0 else 0.0, 1.0)
        pyro.sample("moved", dist.TransformedDistribution(dist.Exponential(1.0), shift))
        pyro.sample("kind", dist.Categorical(torch.tensor([0.25, 0.75])))

    with pytest.warns(secf.SteinWarning, match="one draw at a time") if branches else nullcontext():
        table = secf.predict(draws, NEW[:1], COUNTS[:1], extra)
    assert_near(table["moved"], SHAPE / RATE + 1, (SHAPE / RATE**2 + 1).sqrt(), 0.1)
    assert_near(table["kind"], 0.75, torch.tensor(3**0.5 / 4).double(), 0.1)


def test_mistakes_are_named(draws):
    def local(y):
        with pyro.plate("rows", len(y)):
            pyro.sample("y", dist.Normal(pyro.sample("z", dist.Normal(0.0, 1.0)), 1.0), obs=y)

    own = secf.sample(local, torch.zeros(3), precision=0.2)
    with pytest.raises(ValueError, match=r"site 'z' was sampled with shape \(3,\), and now has \(4,\)"):
        secf.predict(own, torch.zeros(4))
    with pytest.raises(ValueError, match="Pass None in place of the observations"):
        secf.predict(own, torch.zeros(3))
    with pytest.raises(ValueError, match="no site 'rate'"):
        secf.predict(draws, NEW, sites=["rate"])
    with pytest.raises(ValueError, match=r"from_pyro\(model, draws"):
        secf.predict(secf.Draws(draws.samples, draws.scores), NEW)


def test_a_summed_out_site_that_the_data_inform_is_warned_of():
    def mixture(y=None):
        shift = pyro.sample("shift", dist.Normal(0.0, 1.0))
        pyro.sample("y", dist.Normal(shift + pyro.sample("z", dist.Bernoulli(0.3)), 1.0), obs=y)

    draws = secf.sample(mixture, torch.tensor(2.0), precision=0.2)
    with pytest.warns(secf.SteinWarning, match="'z' is drawn from its prior"):
        row = secf.predict(draws)["y"]
    assert (row["mean"] - secf.summary(draws)["shift"]["mean"] - 0.3).abs() < 4.5 * row["mcse"]

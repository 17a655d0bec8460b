"""The ways out of `Draws`: to Pyro's `Predictive`, to ArviZ, and back from a file."""

import pickle

import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro.infer import Predictive

import torchsecf as secf
from tests.targets import generator

pytestmark = pytest.mark.filterwarnings("error::torchsecf.SteinWarning")

COUNTS = torch.poisson(torch.full((23,), 3.0, dtype=torch.float64), generator())
ONES = torch.ones_like(COUNTS)


def model(exposure, counts=None):
    rate = pyro.sample("rate", dist.Gamma(exposure.new_tensor(2.0), 1.0))
    with pyro.plate("rows", len(exposure)):
        pyro.sample("count", dist.Poisson(pyro.deterministic("mean", rate * exposure, 0)), obs=counts)


@pytest.fixture(scope="module")
def draws():
    return secf.sample(model, ONES, COUNTS, chains=71)


def test_predictive_takes_the_samples_to_new_inputs(draws):
    samples = draws.get_samples(101)
    with torch.random.fork_rng():
        found = Predictive(model, samples)(2 * ONES[:5])
    torch.testing.assert_close(found["mean"].view(101, 5), 2 * samples["rate"][:, None].expand(-1, 5))


def test_samples_keep_their_chains(draws):
    grouped = draws.get_samples(group_by_chain=True)["rate"]
    assert torch.equal(grouped, draws.sites["rate"].view(71, -1))
    some = draws.get_samples(3, group_by_chain=True)["rate"]
    assert some.shape == (71, 3)
    assert (some[:, :, None] == grouped[:, None]).any(2).all()


def test_weighted_draws_are_resampled():
    x = torch.arange(7.0)
    weighted = secf.Draws(x, -x, log_weights=torch.tensor([0, 0, 1, 0, 3, 0, 0.0]).log())
    assert weighted.get_samples(4)["x"].flatten().tolist() == [2, 4, 4, 4]
    with pytest.raises(ValueError, match="cannot weight"):
        weighted.to_arviz()


def test_loo_gives_the_exact_leave_one_out_density(draws):
    arviz = pytest.importorskip("arviz")
    data = draws.to_arviz()
    assert data.posterior["mean"].shape == (71, len(draws.samples) // 71, 23)
    assert data.observed_data["count"].values.tolist() == COUNTS.tolist()
    found = arviz.loo(data)
    exact = dist.GammaPoisson(2 + COUNTS.sum() - COUNTS, 23.0).log_prob(COUNTS).sum()
    assert (found.elpd if hasattr(found, "elpd") else found.elpd_loo) == pytest.approx(float(exact), abs=0.2)


@pytest.mark.parametrize("local", [True, False])
def test_a_mixtures_labels_are_summed_out_of_its_likelihood(local):
    pytest.importorskip("arviz")

    def mixture():
        rate = pyro.sample("rate", dist.Gamma(COUNTS.new_tensor(2.0), 1.0))
        label = dist.Bernoulli(COUNTS.new_tensor(0.25))
        z = None if local else pyro.sample("z", label)
        with pyro.plate("rows", 23):
            z = pyro.sample("z", label) if local else z
            pyro.sample("count", dist.Poisson(rate + z), obs=COUNTS)

    own = secf.sample(mixture, precision=0.2)
    if not local:
        with pytest.warns(secf.SteinWarning, match="no log_likelihood group"):
            assert not hasattr(own.to_arviz(), "log_likelihood")
        return
    first, second = (dist.Poisson(own.sites["rate"][:, None] + z).log_prob(COUNTS).exp() for z in (0, 1))
    found = torch.tensor(own.to_arviz().log_likelihood["count"].values).flatten(0, 1)
    torch.testing.assert_close(found, (0.75 * first + 0.25 * second).log(), rtol=1e-6, atol=0)


def test_a_function_chooses_the_rows(draws):
    row = secf.summary(draws, sites=lambda s: {"wait": 1 / s["rate"]})["wait"]
    assert (row["mean"] - 24 / (1 + COUNTS.sum())).abs() < 4.5 * row["mcse"] < 1e-4
    with pytest.raises(ValueError, match=r"asked for 'tau'. The sites are \['rate', 'mean'\]"):
        secf.summary(draws, sites=lambda s: {"wait": s["tau"]})
    with pytest.raises(ValueError, match="Put the points first"):
        secf.summary(draws, sites=lambda s: {"wait": s["rate"].mean()})


def test_stored_draws_get_their_model_back(draws):
    stored = pickle.loads(pickle.dumps(draws))
    for call in secf.refine, secf.log_evidence, secf.predict:
        with pytest.raises(ValueError, match=r"from_pyro\(model, draws"):
            call(stored)
    with pytest.raises(ValueError, match="does not give the scores"):
        secf.from_pyro(model, stored, model_args=(ONES, COUNTS + 1))
    restored = secf.from_pyro(model, stored, model_args=(ONES, COUNTS))
    assert restored.num_chains == 71
    for row in secf.predict(restored, ONES[:1])["count"], secf.summary(secf.refine(restored))["rate"]:
        assert (row["mean"] - (2 + COUNTS.sum()) / 24).abs() < 4.5 * row["mcse"] < 1e-2

"""Gradients through a Pyro posterior, against conjugate models."""

import warnings

import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro.infer import MCMC
from torch.distributions import constraints

import torchsecf as secf
from tests.targets import generator
from torchsecf.target import untraced

pytestmark = pytest.mark.filterwarnings("error::torchsecf.SteinWarning")

TOTALS = torch.tensor([3.0, 11.0, 6.0], dtype=torch.float64)


def counts(prior):
    """The rates are Gamma(prior[0] + totals, prior[1] + 1), which is skewed."""
    with pyro.plate("groups", 3):
        rate = pyro.sample("rate", dist.Gamma(prior[0], prior[1]))
        pyro.deterministic("scaled", prior[1] * rate)
        pyro.sample("total", dist.Poisson(rate), obs=TOTALS)


def posterior(prior):
    return dist.Gamma(prior[0] + TOTALS, prior[1] + 1)


def evidence(prior):
    return dist.GammaPoisson(prior[0], prior[1]).log_prob(TOTALS).sum()


def slope(value, leaf):
    return torch.autograd.grad(value.sum(), leaf)[0]


def exact_draws(prior, count=611, differentiable=True, model=counts):
    with torch.random.fork_rng():
        torch.manual_seed(0)
        rates = posterior(prior).sample((count,))
    return secf.from_pyro(model, {"rate": rates}, model_args=(prior,), differentiable=differentiable)


@pytest.fixture
def prior():
    return torch.tensor([2.5, 0.7], dtype=torch.float64, requires_grad=True)


@pytest.mark.parametrize(
    ("method", "tolerance"),
    [(None, 0.002), (secf.ZV(3), 0.005), (secf.AutoZV(), 0.002), (secf.MC(), 0.15)],
)
def test_an_expectation_has_the_conjugate_gradient(prior, method, tolerance):
    found = secf.estimate(lambda s: s["rate"], exact_draws(prior), method).mean
    torch.testing.assert_close(
        slope(found, prior), slope(posterior(prior).mean, prior), rtol=tolerance, atol=0
    )


def test_the_flag_changes_no_value(prior):
    found = (secf.estimate(lambda s: s["rate"], exact_draws(prior, 211, flag)) for flag in (True, False))
    assert torch.equal(*(own.mean for own in found))


@pytest.mark.parametrize("vectorized", [True, False])
def test_a_deterministic_site_adds_its_own_gradient(prior, vectorized):
    found = secf.estimate(lambda s: s["scaled"], exact_draws(prior), vectorized=vectorized).mean
    exact = slope(prior[1] * posterior(prior).mean, prior)
    torch.testing.assert_close(slope(found, prior), exact, rtol=0.003, atol=0)


def test_the_logarithm_of_an_expectation_has_its_gradient(prior):
    found = secf.estimate(lambda s: s["rate"].log(), exact_draws(prior), log=True).mean
    exact = slope(posterior(prior).mean.log(), prior)
    torch.testing.assert_close(slope(found, prior), exact, rtol=0.003, atol=0)


def test_the_evidence_has_the_conjugate_gradient(prior):
    draws = secf.refine(secf.sample(counts, prior, differentiable=True))
    found = secf.log_evidence(draws)
    assert (found.mean - evidence(prior)).abs() < 4 * found.mcse
    torch.testing.assert_close(slope(found.mean, prior), slope(evidence(prior), prior), rtol=0.003, atol=0)


def test_chunks_and_a_loop_give_the_same_gradient(prior, monkeypatch):
    def branching(prior):
        counts(prior)
        pyro.factor("nothing", torch.tensor(0.0) if pyro.deterministic("z", prior.sum()) > 0 else prior[0])

    def gradient(model):
        draws = exact_draws(prior, 53, model=model)
        return slope(secf.estimate(lambda s: s["scaled"], draws, secf.ZV(), diagnostics=False).mean, prior)

    whole = gradient(counts)
    monkeypatch.setattr(untraced, "_ENTRIES", 2000)
    torch.testing.assert_close(gradient(counts), whole)
    monkeypatch.setattr(untraced, "_OwnBlanks", None)
    torch.testing.assert_close(gradient(branching), whole)


def test_a_summed_out_site_passes_on_its_gradient():
    share, y = torch.tensor(0.3, dtype=torch.float64, requires_grad=True), TOTALS / 4

    def model():
        shift = pyro.sample("shift", dist.Normal(y.new_zeros(()), 1.0))
        with pyro.plate("rows", 3):
            pyro.sample("y", dist.Normal(shift + 2 * pyro.sample("z", dist.Bernoulli(share)), 1.0), obs=y)

    grid = torch.linspace(-7, 7, 701, dtype=torch.float64)
    first, second = (dist.Normal(grid[:, None] + 2 * z, 1.0).log_prob(y).exp() for z in (0, 1))
    exact = (torch.lerp(first, second, share).log().sum(1) - grid**2 / 2).softmax(0) @ grid
    found = secf.estimate(lambda s: s["shift"], secf.sample(model, differentiable=True)).mean
    torch.testing.assert_close(slope(found, share), slope(exact, share), rtol=0.02, atol=0)


def test_a_new_parameter_stays_in_the_store_only_with_the_flag():
    def model():
        start = torch.tensor([2.5, 0.7], dtype=torch.float64)
        counts(pyro.param("prior", start, constraint=constraints.positive))

    with pyro.get_param_store().scope():
        secf.refine(secf.sample(model, precision=0.1), steps=20)
        assert "prior" not in pyro.get_param_store()
        draws = secf.sample(model, differentiable=True)
        leaf = pyro.param("prior").unconstrained()
        found = slope(secf.estimate(lambda s: s["rate"], draws).mean, leaf)
        torch.testing.assert_close(found, slope(posterior(leaf.exp()).mean, leaf), rtol=0.003, atol=0)


def test_a_pyro_run_can_be_differentiable(prior):
    with torch.random.fork_rng():
        torch.manual_seed(0)
        mcmc = MCMC(secf.MALA(counts), 701, 200, disable_progbar=True)
        mcmc.run(prior)
    found = secf.estimate(lambda s: s["rate"], secf.from_pyro(mcmc, differentiable=True)).mean
    torch.testing.assert_close(slope(found, prior), slope(posterior(prior).mean, prior), rtol=0.01, atol=0)


def test_only_an_incomplete_gradient_is_warned_of(prior):
    draws, other = exact_draws(prior, 211, False), torch.ones((), requires_grad=True)
    with pytest.warns(secf.SteinWarning, match="differentiable=True"):
        secf.estimate(lambda s: s["rate"] * prior[0], draws)
    assert secf.estimate(lambda s: s["rate"] * other, draws).mean.requires_grad
    with torch.no_grad():
        secf.estimate(lambda s: s["rate"] * prior[0], draws)


def test_draws_that_the_parameters_have_left_behind_are_warned_of(prior):
    draws = exact_draws(prior, 211)
    with torch.no_grad():
        prior[1] += 0.5
    with warnings.catch_warnings(record=True) as heard:
        warnings.simplefilter("always")
        secf.estimate(lambda s: s["rate"], draws, diagnostics=False)
    assert "Call refine first" in str(heard[0].message)


def test_a_support_that_moves_is_refused(prior):
    with pytest.raises(ValueError, match="bound of site 'x' requires grad"):
        secf.sample(lambda: pyro.sample("x", dist.Uniform(0.0, prior[0])), differentiable=True)


@pytest.mark.parametrize("count", [9, 131])
def test_the_default_weights_are_a_rule(count):
    with torch.random.fork_rng():
        torch.manual_seed(count)
        x = dist.Gamma(torch.tensor([4.0, 7.0], dtype=torch.float64), 1.0).sample((count,)).log()
    x = torch.cat([x, x[-1:]])
    draws = secf.Draws(x, torch.tensor([4.0, 7.0]) - x.exp())
    weights = secf.weights(draws)
    with torch.inference_mode():
        torch.testing.assert_close(secf.weights(secf.Draws(x.clone(), draws.scores.clone())), weights)
    assert float(weights.sum()) == pytest.approx(1)
    assert float(weights[-1]) == pytest.approx(float(weights[-2]))
    if count > 100:
        # E[g / (1 + g)] has no closed form, but E[√g] = Γ(a + ½) / Γ(a).
        exact = (torch.tensor([4.5, 7.5]).lgamma() - torch.tensor([4.0, 7.0]).lgamma()).exp()
        assert (weights @ (x / 2).exp() - exact).abs().max() < 1e-3


def test_the_default_weights_follow_their_draws():
    shift = torch.zeros((), dtype=torch.float64, requires_grad=True)
    x = torch.randn(97, 2, generator=generator(), dtype=torch.float64)
    found = secf.weights(secf.Draws(x, shift - x)) @ x[:, 0]
    assert float(slope(found, shift)) == pytest.approx(1, abs=0.01)

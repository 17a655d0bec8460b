"""MALA and ULA: the paper's proposal, Pyro's protocol, and the scores that they hand over."""

import contextlib
import math

import pyro
import pytest
import torch
from torch.distributions import MultivariateNormal
from torch.testing import assert_close

from tests import targets
from tests.adapters.pyro import models
from tests.adapters.pyro.conftest import _own_store_and_no_stray_warnings  # noqa: F401
from tests.adapters.pyro.models import SHAPES, UNMIX, counted, skewed_potential
from tests.adapters.pyro.runs import double, sample
from torchsecf import MALA, ULA, SteinWarning, from_pyro
from torchsecf.samplers.proposal import Proposal

SIGMA = double([[0.5, 0.2], [0.2, 0.4]])
START = {"x": double(0.3, 1.0)}
FIXED = {"adapt_step_size": False, "adapt_mass_matrix": False}


def score(x):
    return (SHAPES - (x @ UNMIX).exp()) @ UNMIX.T


def paper_proposal(x, h, sigma):
    sigma = sigma.diag() if sigma.dim() == 1 else sigma
    return MultivariateNormal(x + h**2 * score(x) @ sigma / 2, h**2 * sigma)


@pytest.mark.parametrize("sigma", [SIGMA, SIGMA.diag()])
def test_the_ratio_is_the_metropolis_hastings_ratio_of_the_papers_proposal(sigma):
    pyro.set_rng_seed(0)
    proposal = Proposal(skewed_potential, START)
    proposal.precondition(sigma)
    old = proposal.start(START)
    for _ in range(5):
        new, log_ratio, _ = proposal(old, 0.9)
        x, y = old.point, new.point
        expected = targets.skewed_log_prob(y) - targets.skewed_log_prob(x)
        expected += paper_proposal(y, 0.9, sigma).log_prob(x) - paper_proposal(x, 0.9, sigma).log_prob(y)
        assert log_ratio == pytest.approx(expected.item(), abs=1e-10)
        old = new


@pytest.mark.parametrize("sigma", [SIGMA, SIGMA.diag()])
def test_ula_steps_are_the_papers_proposal(sigma):
    kernel = ULA(potential_fn=skewed_potential, step_size=0.8, preconditioner=sigma)
    x = sample(kernel, draws=2000, warmup=30, initial_params=START).get_samples()["x"]
    proposal = paper_proposal(x[:-1], 0.8, sigma)
    noise = torch.linalg.solve(proposal.scale_tril, x[1:] - proposal.mean)
    assert_close(noise.T.cov(), torch.eye(2).double(), atol=0.1, rtol=0)
    # A wrong drift would leave some of the score in the noise.
    assert torch.cat([noise, score(x[:-1])], 1).T.corrcoef()[:2, 2:].abs().max() < 0.08
    assert kernel.step_size == 0.8 and torch.equal(kernel.preconditioner, sigma)


@pytest.mark.parametrize(("sampler", "invariant"), [(MALA, True), (ULA, False)])
def test_only_mala_leaves_a_skewed_target_invariant(sampler, invariant):
    """One large step from each of many exact draws must leave their distribution as it was."""
    pyro.set_rng_seed(0)
    before = targets.skewed(3000, 2)[0]
    kernel = sampler(potential_fn=skewed_potential, step_size=1.4, preconditioner=SIGMA, **FIXED)
    kernel.initial_params = START
    kernel.setup(0)
    after = torch.stack([kernel.sample({"x": x})["x"] for x in before])
    assert (after != before).double().mean() > 0.4

    def features(x):
        x = x - targets.skewed_mean(2)
        return torch.cat([x, x.abs(), (x > 0.5).double(), x.prod(1, keepdim=True).tanh()], 1)

    change = features(after) - features(before)
    worst = (change.mean(0) / change.std(0) * math.sqrt(len(change))).abs().max()
    assert worst < 3.5 if invariant else worst > 8


@pytest.mark.parametrize("full_mass", [False, True])
def test_warm_up_learns_the_step_size_and_the_covariance(full_mass):
    covariance = double([[25.0, 0.7], [0.7, 0.04]])
    precision = covariance.inverse()
    kernel = MALA(potential_fn=lambda z: z["x"] @ precision @ z["x"] / 2, full_mass=full_mass)
    seen = set()

    def watch(kernel, params, stage, i):
        if stage == "Sample":
            seen.add((kernel.step_size, id(kernel.preconditioner)))

    mcmc = sample(kernel, draws=1000, warmup=1500, initial_params=START, hook_fn=watch)
    assert len(seen) == 1
    assert_close(kernel.preconditioner, covariance if full_mass else covariance.diag(), rtol=0.5, atol=0)
    assert mcmc.diagnostics()["acceptance rate"]["chain 0"] == pytest.approx(0.574, abs=0.08)


@pytest.mark.parametrize("warmup", [1, 20, 60])
def test_a_short_warm_up_leaves_a_chain_that_moves(warmup):
    mcmc = sample(MALA(potential_fn=skewed_potential), draws=100, warmup=warmup, initial_params=START)
    assert mcmc.diagnostics()["acceptance rate"]["chain 0"] > 0.1


def test_ula_tunes_itself_only_when_given_no_step_size():
    given, tuned = ULA(potential_fn=skewed_potential, step_size=0.1), ULA(potential_fn=skewed_potential)
    for kernel in (given, tuned):
        mcmc = sample(kernel, draws=50, warmup=200, initial_params=START)
        assert mcmc.diagnostics()["acceptance rate"]["chain 0"] == 1
    assert given.step_size == 0.1 and (given.preconditioner == 1).all()
    assert 0.3 < tuned.step_size < 1.5 and (tuned.preconditioner < 1).all()


def test_diagnostics_are_those_of_hmc(capsys):
    mcmc = sample(MALA(models.normal, step_size=0.7), draws=40)
    diagnostics, mu = mcmc.diagnostics(), mcmc.get_samples()["mu"]
    assert set(diagnostics) == {"mu", "sigma", "divergences", "acceptance rate"}
    assert diagnostics["acceptance rate"]["chain 0"] * 40 - (mu.diff() != 0).sum().item() in (0, 1)
    mcmc.summary()
    assert "Number of divergences" in capsys.readouterr().out
    assert set(mcmc.kernel.logging()) == {"step size", "acc. prob"}


def test_a_wall_is_never_crossed_and_is_reported():
    def potential(z):
        return torch.where(z["x"] > 0, z["x"], math.nan).sum()

    mcmc = sample(MALA(potential_fn=potential, step_size=1.0), draws=50, initial_params=START)
    assert (mcmc.get_samples()["x"] > 0).all()
    with pytest.warns(SteinWarning, match="divergences"), pytest.warns(SteinWarning, match="is a bound"):
        from_pyro(mcmc)
    with pytest.raises(ValueError, match=r"ULA blew up.*step_size below 1"):
        sample(ULA(potential_fn=potential, step_size=1.0), draws=50, initial_params=START)


@pytest.mark.parametrize(("step_size", "doubtful"), [(1.1, False), (2.5, True)])
def test_rejected_overshoots_are_a_warning_only_when_common(step_size, doubtful):
    kernel = MALA(potential_fn=skewed_potential, step_size=step_size)
    mcmc = sample(kernel, draws=500, initial_params=START)
    assert mcmc.diagnostics()["divergences"]["chain 0"]
    with pytest.warns(SteinWarning, match="divergences") if doubtful else contextlib.nullcontext():
        from_pyro(mcmc)


@pytest.mark.parametrize("sampler", [MALA, ULA])
@pytest.mark.parametrize("parallel", [False, True])
def test_one_gradient_a_step_and_none_for_each_draw_afterwards(sampler, parallel):
    potential = counted(skewed_potential)
    start = {"x": START["x"].expand(2, 2)}
    kernel = sampler(potential_fn=potential, step_size=0.5, **FIXED)
    mcmc = sample(kernel, draws=30, warmup=10, num_chains=2, parallel=parallel, initial_params=start)
    calls = potential.calls
    assert calls == (0 if parallel else 2 * (40 + 2))
    draws = from_pyro(mcmc)
    # A few calls trace the potential, for the checks on it.
    assert potential.calls <= calls + 5 and draws.num_chains == 2
    assert torch.equal(draws.samples, mcmc.get_samples()["x"])
    assert_close(draws.scores, score(draws.samples))


@pytest.mark.parametrize(
    ("model", "options", "parallel"),
    [
        (models.plates, {}, False),
        (models.lkj, {"full_mass": True}, True),
        (models.mixture, {}, False),
        (models.float32, {"jit_compile": True, "ignore_jit_warnings": True}, False),
    ],
)
def test_the_scores_handed_over_are_the_models(model, options, parallel, monkeypatch):
    kernel = MALA(model, target_accept_prob=0.9, **options)
    mcmc = sample(kernel, draws=12, warmup=25, num_chains=2, parallel=parallel)
    expected = from_pyro(model, mcmc.get_samples())
    monkeypatch.delattr("torchsecf.adapters.pyro.adapter._scores")
    draws = from_pyro(mcmc)
    assert_close((draws.samples, draws.scores), (expected.samples, expected.scores), atol=1e-4, rtol=1e-4)
    assert_close(draws.sites, expected.sites)


def test_scores_are_recomputed_for_draws_that_were_edited():
    mcmc = sample(MALA(potential_fn=skewed_potential, step_size=0.5), initial_params=START)
    mcmc._samples = {"x": mcmc._samples["x"][:, ::2]}
    draws = from_pyro(mcmc)
    assert len(draws.samples) == 6
    assert_close(draws.scores, score(draws.samples))


@pytest.mark.parametrize("parallel", [False, True])
def test_chains_start_apart_and_a_seed_repeats_them(parallel):
    def run():
        return sample(ULA(models.normal, step_size=1e-4), draws=2, num_chains=2, parallel=parallel)

    mcmc = run()
    mu = mcmc.get_samples(group_by_chain=True)["mu"]
    assert (mu[0] - mu[1]).abs().min() > 0.01
    assert torch.equal(mu, run().get_samples(group_by_chain=True)["mu"])
    if not parallel:
        assert mcmc.kernel.initial_params is None


def test_the_start_is_used_and_not_modified():
    start = {"x": START["x"].clone().requires_grad_()}
    x = sample(MALA(potential_fn=skewed_potential, step_size=1e-5), initial_params=start).get_samples()["x"]
    assert_close(x[0], START["x"], atol=1e-3, rtol=0)
    assert start["x"].requires_grad and torch.equal(start["x"], START["x"]) and not x.requires_grad


def test_tensors_take_their_device_from_the_start():
    with torch.device("meta"):
        kernel = MALA(potential_fn=lambda z: z["x"].square().sum(), full_mass=True)
        x = sample(kernel, warmup=30, initial_params=START).get_samples()["x"]
    assert x.device.type == "cpu" and len(x.unique(dim=0)) > 1


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"model": models.normal}, "exactly one"),
        ({"potential_fn": None}, "exactly one"),
        ({"potential_fn": 1.0}, "must be a function"),
        ({"step_size": 0.0}, "step_size"),
        ({"step_size": math.nan}, "step_size"),
        ({"target_accept_prob": 1.0}, "target_accept_prob"),
        ({"full_mass": [("x",)]}, "full_mass"),
        ({"preconditioner": double(1.0, -1.0)}, "positive definite"),
        ({"preconditioner": double([[1.0, 2.0], [2.0, 1.0]])}, "positive definite"),
        ({"preconditioner": double([[1.0, 0.5], [0.0, 1.0]])}, "symmetric"),
        ({"preconditioner": torch.ones(2, 3)}, r"\(d,\) or \(d, d\)"),
        ({"preconditioner": torch.ones(3)}, "2 unconstrained coordinates"),
    ],
)
@pytest.mark.parametrize("sampler", [MALA, ULA])
def test_bad_options(sampler, options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        sample(sampler(**({"potential_fn": skewed_potential} | options)), initial_params=START)


@pytest.mark.parametrize("start", [None, {"x": double(1e4, 0.0)}, {"x": torch.tensor([1, 2])}])
def test_a_bad_start(start):
    with pytest.raises((TypeError, ValueError), match="initial_params"):
        sample(MALA(potential_fn=skewed_potential), initial_params=start)

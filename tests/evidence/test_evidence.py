"""Both estimators of the evidence, against closed forms and ZVCV's outputs."""

import json
import math
import pickle
import warnings
from pathlib import Path

import pyro
import pytest
import torch
from scipy import stats

import torchsecf as secf
from tests.targets import generator, hierarchy, hierarchy_log_prob, shapes, skewed, skewed_log_prob

silent = pytest.mark.filterwarnings("error::torchsecf.SteinWarning")
CHEAP = secf.ZV(2)


def exact(d):
    return shapes(d).lgamma().sum()


@pytest.mark.parametrize(("d", "method", "limit"), [(1, None, 1e-4), (6, CHEAP, 2e-3), (20, secf.ZV(), 0.01)])
@silent
def test_a_skewed_targets_constant(d, method, limit):
    result = secf.log_evidence(secf.Draws(*skewed(600, d)), skewed_log_prob, method)
    assert abs(result.mean - exact(d)) < 3 * result.mcse < 3 * limit
    assert result.reliable
    assert result.mean.shape == ()


@silent
@pytest.mark.parametrize("n", [600, 627])
def test_a_hierarchys_constant(n):
    result = secf.log_evidence(secf.Draws(*hierarchy(n, 60)), hierarchy_log_prob, secf.MC())
    truth = math.lgamma(8) - 8 * math.log(8) + 59 * (math.lgamma(6) - 6 * math.log(6))
    assert abs(result.mean - truth) < 3 * result.mcse
    assert result.mcse < 0.05


@pytest.mark.slow
@silent
def test_the_error_covers_independent_skewed_variables():
    shape, away = 2 + torch.arange(6, dtype=torch.float64), []
    for seed in range(8):
        gamma = torch._standard_gamma(shape.expand(1000, 6).contiguous(), generator(seed))
        result = secf.log_evidence(
            secf.Draws(gamma.log(), shape - gamma), lambda x: (shape * x - x.exp()).sum(1)
        )
        away.append((result.mean - shape.lgamma().sum()) / result.mcse)
        assert result.mcse < 2e-3
    assert (torch.stack(away).abs() < 1.96).sum() >= 6


@silent
def test_a_constant_in_the_density_is_added_and_nothing_else_changes():
    draws, state = secf.Draws(*skewed(200, 2)), torch.get_rng_state()
    first = secf.log_evidence(draws, skewed_log_prob)
    with torch.inference_mode():
        second = secf.log_evidence(draws, lambda x: skewed_log_prob(x) + 10_000)
    assert float(second.mean - first.mean) == pytest.approx(10_000, abs=1e-8)
    assert torch.equal(state, torch.get_rng_state())


@silent
def test_values_alone_serve():
    x, u = skewed(1000, 3)
    draws = secf.Draws(x.view(2, 500, 3), u.view(2, 500, 3), group_by_chain=True)
    result = secf.log_evidence(draws, skewed_log_prob(x).view(2, 500), CHEAP)
    assert abs(result.mean - exact(3)) < 3 * result.mcse < 0.02


@silent
def test_draws_keep_their_density_until_they_are_stored():
    target = torch.distributions.Dirichlet(torch.tensor([2.0, 3, 4]))
    gamma = torch._standard_gamma(target.concentration.expand(300, 3).contiguous(), generator())
    draws = secf.Draws.from_log_prob(gamma / gamma.sum(1, keepdim=True), target).to(torch.float32)
    result = secf.log_evidence(draws, method=CHEAP)
    assert abs(result.mean) < 3 * result.mcse < 0.01
    with pytest.raises(ValueError, match="Pass log_prob"):
        secf.log_evidence(pickle.loads(pickle.dumps(draws)))


@silent
def test_importance_weights_are_followed():
    gamma = torch._standard_gamma(torch.full((1000, 1), 2.0, dtype=torch.float64), generator())
    draws = secf.Draws(gamma.log(), 2.5 - gamma, log_weights=gamma.log()[:, 0] / 2)
    result = secf.log_evidence(draws, lambda x: 2.5 * x[0] - x[0].exp(), secf.MC(), vectorized=False)
    assert abs(result.mean - math.lgamma(2.5)) < 3 * result.mcse < 0.01


def two_modes():
    x = (
        torch.randn(400, 1, generator=generator(), dtype=torch.float64)
        + 12 * (torch.arange(400) % 2)[:, None]
    )
    return secf.Draws.from_log_prob(
        x, lambda x: (-x.square() / 2).logaddexp(-(x - 12).square() / 2).sum(-1)
    ), None


def funnels():
    v, z = torch.randn(2, 100, 40, generator=generator(), dtype=torch.float64)

    def log_prob(x):
        return -(x[:, :40].square() / 2 + x[:, :40] + (x[:, 40:] / x[:, :40].exp()).square() / 2).sum(1)

    return secf.Draws.from_log_prob(torch.cat([v, z * v.exp()], 1), log_prob), None


def one_jacobian_missing():
    """A scale that is known to 2%, among 59 other coordinates."""
    shapes = torch.tensor([2500.0] + [3.0] * 59, dtype=torch.float64)
    gamma = torch._standard_gamma(shapes.expand(200, -1).contiguous(), generator())
    return secf.Draws(gamma.log(), shapes - gamma), lambda x: (shapes * x - x.exp()).sum(1) - x[:, 0]


DOUBTS = {
    "separate modes": two_modes,
    "hardly overlap": funnels,
    "does not match": lambda: (secf.Draws(*skewed(200, 2)), lambda x: skewed_log_prob(x) - x[:, 0]),
    "Jacobian included": one_jacobian_missing,
    "not match the scores": lambda: (
        secf.Draws(*skewed(200, 2)),
        skewed_log_prob(x := skewed(200, 2)[0]) - x[:, 0],
    ),
}


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::torchsecf.SteinWarning")
@pytest.mark.parametrize("cause", DOUBTS)
def test_an_answer_that_should_not_be_trusted_says_so(cause):
    with pytest.warns(secf.SteinWarning, match=cause):
        assert not secf.log_evidence(*DOUBTS[cause](), secf.MC()).reliable


@pytest.mark.filterwarnings("ignore::torchsecf.SteinWarning")
def test_an_improper_prior_is_named():
    def model():
        x = pyro.sample("x", pyro.distributions.Normal(0.0, 1.0).mask(False))
        pyro.factor("fit", 2 * x - x.exp())

    with pytest.warns(secf.SteinWarning, match="prior of 'x' is improper"):
        result = secf.log_evidence(
            secf.from_pyro(model, {"x": skewed(200, 1)[0][:, 0].float()}), method=CHEAP
        )
    assert result.mean == pytest.approx(0, abs=0.01)


@pytest.mark.parametrize(
    ("cause", "draws", "log_prob"),
    [
        ("one problem", skewed(50, 2, batch=(2,)), skewed_log_prob),
        ("at least 40", skewed(20, 2), skewed_log_prob),
        ("one value a draw", skewed(50, 2), torch.zeros(49)),
        ("returned shape", skewed(50, 2), torch.sin),
        ("NaN in log_prob", skewed(50, 2), lambda x: x[:, 0].log()),
    ],
)
def test_bad_input_is_refused(cause, draws, log_prob):
    with pytest.raises(ValueError, match=cause):
        secf.log_evidence(secf.Draws(*draws), log_prob)


@silent
def test_a_noisy_float32_density_that_fails_far_out_still_serves():
    counts = torch.poisson(torch.full((200,), 1000.0), generator())
    gamma = torch._standard_gamma(counts.sum().double().expand(300, 1).contiguous(), generator()) / 200
    draws = secf.Draws(gamma.log().float(), (counts.sum() - 200 * gamma).float())

    def log_prob(x):
        if (x > gamma.log().mean() + 3.3 * gamma.log().std()).any():
            raise ValueError("outside the support")
        return torch.distributions.Poisson(x.exp()).log_prob(counts).sum(1)

    result, total = secf.log_evidence(draws, log_prob, secf.MC()), counts.double().sum()
    truth = total.lgamma() - total * math.log(200) - (counts.double() + 1).lgamma().sum()
    assert result.mean == pytest.approx(truth.item(), abs=0.1)


COUNTS = torch.tensor([9.0, 4.0], dtype=torch.float64)
POISSON = stats.nbinom(3, 1 / 2).logpmf(COUNTS).sum()


def ladder(rungs, n, seed=0):
    """Two Poisson counts, each with a Gamma(3, 1) rate. Every power posterior is gamma too."""
    t = torch.linspace(0, 1, rungs, dtype=torch.float64) ** 3
    shape, rate = 3 + t[:, None, None] * COUNTS, 1 + t[:, None, None]
    y = torch._standard_gamma(shape.expand(-1, n, -1).contiguous(), generator(seed)) / rate
    return secf.Draws(y.log(), shape - rate * y), (COUNTS * y.log() - y - (COUNTS + 1).lgamma()).sum(-1), t


@pytest.mark.filterwarnings("ignore::torchsecf.SteinWarning")
@pytest.mark.parametrize("rule", ["trapezoid", "corrected", "smc"])
def test_each_rule_gives_zvcvs_answer(rule):
    stored = json.loads((Path(__file__).parents[1] / "data/zvcv_evidence.json").read_text())
    x, u, logs, t = (
        torch.tensor(stored[key], dtype=torch.float64)
        for key in ("samples", "scores", "loglike", "temperatures")
    )
    found = secf.tempered_evidence(secf.Draws(x, u), logs, t, secf.ZV(2), rule=rule)
    assert float(found.mean) == pytest.approx(stored[rule], abs=1e-8)


@pytest.mark.filterwarnings("ignore::torchsecf.SteinWarning")
@pytest.mark.parametrize(
    ("rule", "extra"), [("corrected", ()), ("smc", ()), ("corrected", torch.linspace(0, 1, 30))]
)
def test_the_error_bar_matches_the_spread_of_replicates(rule, extra):
    results = [
        secf.tempered_evidence(*ladder(12, 300, seed), CHEAP, rule=rule, extra_temperatures=extra)
        for seed in range(25)
    ]
    errors, mcse = torch.stack([r.mean - POISSON for r in results]), torch.stack([r.mcse for r in results])
    assert (errors.abs() < 2 * mcse).sum() >= 22
    assert mcse.median() < 2.5 * errors.square().mean().sqrt()


@pytest.mark.parametrize("rule", ["trapezoid", "corrected"])
def test_a_coarse_ladders_bias_is_estimated_and_extra_temperatures_remove_it(rule):
    inputs = ladder(3, 500)
    method = secf.SECF(2, secf.RQSteinKernel(lengthscale=2.0, stein_order=1), whiten=True)
    with pytest.warns(secf.SteinWarning, match="quadrature's bias"):
        coarse = secf.tempered_evidence(*inputs, method, rule=rule)
    assert coarse.info["quadrature_bias"] == pytest.approx(float(coarse.mean - POISSON), rel=0.6)
    assert not coarse.reliable
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        fine = secf.tempered_evidence(*inputs, method, rule=rule, extra_temperatures=torch.linspace(0, 1, 41))
    assert abs(fine.mean - POISSON) < abs(coarse.mean - POISSON) / 4


@pytest.mark.filterwarnings("ignore::torchsecf.SteinWarning")
@pytest.mark.parametrize("rule", ["corrected", "smc"])
def test_the_default_method_works_on_the_log_scale(rule):
    draws, logs, t = ladder(6, 60)
    result = secf.tempered_evidence(draws, logs - 10_000, t, rule=rule)
    assert abs(result.mean + 10_000 - POISSON) < 4 * result.mcse + abs(result.info["quadrature_bias"])
    assert result.gain > 3


@pytest.mark.parametrize(
    ("cause", "change"),
    [
        ("rise from 0 to 1", {"temperatures": [0.1, 0.5, 1]}),
        ("rule must", {"rule": "simpson"}),
        ("between 0 and 1", {"extra_temperatures": [2]}),
        ("one value a draw", {"log_likelihood": torch.zeros(20, 3)}),
    ],
)
def test_a_bad_ladder_is_refused(cause, change):
    with pytest.raises(ValueError, match=cause):
        secf.tempered_evidence(
            **dict(zip(("draws", "log_likelihood", "temperatures"), ladder(3, 20), strict=True)) | change
        )


@pytest.mark.filterwarnings("ignore::torchsecf.SteinWarning")
def test_an_integrand_given_as_its_logarithm():
    x, u = skewed(300, 1)
    logs = (x[:, 0] / 2 - 5000).requires_grad_()
    result, plain = (
        secf.estimate(logs, secf.Draws(x, u), CHEAP, log=True),
        secf.estimate((x[:, 0] / 2).exp(), secf.Draws(x, u), CHEAP),
    )
    assert abs(result.mean + 5000 - math.lgamma(2.5)) < 4 * result.mcse
    torch.testing.assert_close((result.mean + 5000, result.mcse), (plain.mean.log(), plain.mcse / plain.mean))
    assert torch.autograd.grad(result.mean, logs)[0].sum() == pytest.approx(1)
    share = secf.estimate((x[:, 0] > 1).double().log(), secf.Draws(x, u), secf.MC(), log=True)
    torch.testing.assert_close(share.mean.exp(), (x > 1).double().mean())


def test_a_negative_estimate_has_no_logarithm_and_falls_back():
    x, u = skewed(12, 1)
    weights = secf.weights(secf.Draws(x, u), secf.ZV(4))
    logs = torch.zeros(12).double().where(weights < 0, -torch.inf)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        result = secf.estimate(logs, secf.Draws(x, u), secf.ZV(4), log=True)
    assert any("no logarithm" in str(w.message) for w in caught)
    assert result.mean == result.mc_mean
    assert not result.reliable

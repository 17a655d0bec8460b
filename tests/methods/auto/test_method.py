"""The default method, on targets whose expectations are known."""

import pytest
import torch

import torchsecf as secf
from benchmarks.posteriors import POSTERIORS
from tests.targets import (
    gaussian,
    generator,
    hierarchy,
    hierarchy_mean,
    integrands,
    shapes,
    skewed,
    skewed_mean,
)
from torchsecf.draws.modes import find_modes
from torchsecf.draws.problem import Problem
from torchsecf.methods.auto import candidates, fitting

pytestmark = pytest.mark.filterwarnings("ignore::torchsecf.SteinWarning")


def rms(errors):
    return errors.square().mean().sqrt()


def means(x, u, how=None, **options):
    return secf.estimate(x, secf.Draws(x, u, **options), how)


@pytest.fixture
def small_solves(monkeypatch):
    """Makes a few hundred draws take the paths meant for tens of thousands."""
    monkeypatch.setattr(candidates, "_LANDMARKS", 100)
    monkeypatch.setattr(fitting, "slab_size", lambda device: 2**13)


def test_it_is_the_default_and_says_what_it_chose():
    x, u = skewed(150, 2)
    result = secf.estimate(torch.stack([x[:, 0], torch.ones_like(x[:, 0])], 1), secf.Draws(x, u))
    assert result.info["method"] == "Auto"
    assert result.info["chosen"][0].startswith("learned kernel")
    assert result.info["chosen"][1] == "plain average 100%"
    assert (result.mean[1], result.mcse[1]) == (1, 0)
    assert not secf.Auto().state_dict()


def test_it_beats_the_cross_validated_method_of_the_paper():
    x, u = skewed(200, 3, batch=(4,))
    ours, theirs = (means(x, u, how).mean - skewed_mean(3) for how in (None, secf.SECF(2, whiten=True)))
    assert rms(ours) < rms(theirs) / 3


def test_it_is_exact_for_quadratics_under_a_gaussian():
    x, u, mean, covariance = gaussian(80, 4)
    result = secf.estimate(torch.stack([x[:, 0], x[:, 1] * x[:, 2]], 1), secf.Draws(x, u))
    expected = torch.stack([mean[0], mean[1] * mean[2] + covariance[1, 2]])
    torch.testing.assert_close(result.mean, expected, rtol=0, atol=1e-10)
    assert (result.mcse < 1e-10).all()


@pytest.mark.slow
@pytest.mark.parametrize("name", ["banana", "scales", "correlated", "indicators", "hierarchical"])
def test_hard_posteriors_gain_and_stay_inside_their_error_bars(name):
    posterior = POSTERIORS[name]()
    # In six runs on the banana, one plain average errs by a third of its standard error: too few to judge by.
    x, truth = posterior.sample(12 if name == "banana" else 6, 250), posterior.reference()[0]
    result = secf.estimate(posterior.integrands, secf.Draws(x, posterior.scores(x)))
    gain = (result.mc_mean - truth).square().mean(0) / (result.mean - truth).square().mean(0)
    assert gain.min() > 0.8
    assert gain.log().mean().exp() > (3 if name == "indicators" else 50)
    assert ((result.mean - truth).abs() < 1.96 * result.mcse).double().mean() >= 0.8


def test_the_error_bars_allow_for_a_tail_that_was_not_visited():
    shape = torch.full((20, 300, 1), 14.0, dtype=torch.float64)
    x = torch._standard_gamma(shape, generator()).log()
    result = secf.estimate((x - shape.digamma()) ** 2, secf.Draws(x, shape - x.exp()))
    assert ((result.mean - shape[:, 0].polygamma(1)).abs() < 1.96 * result.mcse).double().mean() >= 0.9


def test_the_error_bars_allow_for_a_power_law_tail():
    scale = torch._standard_gamma(torch.full((12, 400, 1), 2.5, dtype=torch.float64), generator()) / 2.5
    x = torch.randn(12, 400, 3, generator=generator(1), dtype=torch.float64) / scale.sqrt()
    result = secf.estimate(x**2, secf.Draws(x, -8 * x / (5 + x.square().sum(-1, keepdim=True))))
    assert ((result.mean - 5 / 3).abs() < 1.96 * result.mcse).double().mean() >= 0.8


def test_a_rough_integrand_does_not_spoil_a_smooth_one():
    x, u = skewed(200, 2, batch=(3,))
    values = torch.cat([x, (x[..., :1] > 0.5).double()], -1)
    alone, together = means(x, u), secf.estimate(values, secf.Draws(x, u))
    assert rms(together.mean[:, :2] - skewed_mean(2)) < 2 * rms(alone.mean - skewed_mean(2))


@pytest.mark.parametrize(("n", "d"), [(20, 2), (20, 40), (60, 200)])
def test_few_draws_are_no_worse_than_the_plain_average(n, d):
    x, u = skewed(n, d, batch=(30,))
    result, truth = secf.estimate(x[..., :3], secf.Draws(x, u)), skewed_mean(d)[:3]
    assert rms(result.mean - truth) < 1.1 * rms(result.mc_mean - truth)
    assert ((result.mean - truth).abs() < 1.96 * result.mcse).double().mean() > 0.85


def two_modes(offset, share, d, batch):
    """300 draws, and scores, of unit Gaussians at -offset and, with this share, at +offset."""
    centre = offset * torch.eye(d, dtype=torch.float64)[0]
    noise = torch.randn(batch, 300, d, generator=generator(), dtype=torch.float64)
    x = noise + torch.where(torch.rand(batch, 300, 1, generator=generator(1)) < share, centre, -centre)
    belief = (2 * offset * x[..., :1] + torch.tensor(share, dtype=torch.float64).logit()).sigmoid()
    return x, (2 * belief - 1) * centre - x


@pytest.mark.parametrize(("offset", "d"), [(3.0, 1), (5.0, 2), (2.0, 5)])
def test_separate_modes_keep_their_shares_of_the_draws(offset, d):
    x, u = two_modes(offset, 0.3, d, batch=10)
    result, truth = secf.estimate(x[..., 0], secf.Draws(x, u)), -0.4 * offset
    assert rms(result.mean - truth) < 1.3 * rms(result.mc_mean - truth)
    assert ((result.mean - truth).abs() < 3 * result.mcse).all()


def test_a_kernel_method_is_warned_of_separate_modes():
    x, u = two_modes(4.0, 0.2, 2, batch=1)
    with pytest.warns(secf.SteinWarning, match="separate modes"):
        secf.estimate(x[..., 0], secf.Draws(x, u), secf.SECF(tune=[3.0], nugget=1e-10))


@pytest.mark.parametrize("name", ["banana", "funnel", "heavy", "slow"])
def test_a_long_tail_is_not_taken_for_a_mode(name):
    posterior = POSTERIORS[name]()
    x = posterior.sample(20, 500)
    assert not find_modes(Problem.of(secf.Draws(x, posterior.scores(x)))).side.any()


def test_too_few_draws_to_choose_on_give_the_plain_average():
    with pytest.warns(secf.SteinWarning, match="too few effective draws"):
        result = means(*skewed(6, 2))
    assert torch.equal(result.mean, result.mc_mean)
    assert result.info["chosen"] == "plain average"


def test_units_and_origins_do_not_matter_and_neither_does_calling_twice():
    x, u = skewed(200, 3)
    values, scale = integrands(x), torch.tensor([1e-4, 1.0, 1e4], dtype=torch.float64)
    first, again = (secf.estimate(values, secf.Draws(x, u)) for _ in range(2))
    moved = secf.estimate(1e4 * values + 1e4, secf.Draws((x + 1e4) * scale, u / scale))
    assert torch.equal(first.mean, again.mean)
    assert ((moved.mean / 1e4 - 1 - first.mean).abs() < 0.05 * first.mcse).all()


def test_a_constant_coordinate_is_ignored():
    x, u = skewed(80, 2)
    padded = secf.Draws(*(torch.cat([torch.full_like(x[:, :1], 3.0), t], 1) for t in (x, u)))
    torch.testing.assert_close(secf.estimate(x, padded).mean, means(x, u).mean)


def test_a_constant_score_leaves_the_plain_average():
    x = -torch.rand(100, 2, generator=generator(), dtype=torch.float64).log()
    result = means(x, -torch.ones_like(x))
    torch.testing.assert_close(result.mean, result.mc_mean)


def test_heavy_repeats_cost_no_accuracy_and_claim_none():
    x, u = skewed(100, 2)
    once, repeated = means(x, u), means(x.repeat_interleave(200, 0), u.repeat_interleave(200, 0))
    assert repeated.info["distinct_draws"] == 100
    assert ((repeated.mean - once.mean).abs() < 0.3 * once.mcse).all()
    torch.testing.assert_close(repeated.mcse, once.mcse, rtol=0.5, atol=0)


@pytest.mark.parametrize("given_as", ["log_weights", "repeats"])
def test_weights_and_repeats_count_for_an_integrand_that_no_fit_can_follow(given_as):
    x, u = skewed(300, 2)
    rare = torch.arange(300) % 3 == 0
    counts = 1 + 4 * rare
    if given_as == "repeats":
        x, u, rare = (t[torch.arange(300).repeat_interleave(counts)] for t in (x, u, rare))
    draws = secf.Draws(x, u, log_weights=counts.log() if given_as == "log_weights" else None)
    assert secf.estimate(rare, draws).mean == pytest.approx(5 / 7, abs=0.03)


def test_importance_samples():
    x = 0.7 + 1.3 * torch.randn(300, 1, generator=generator(), dtype=torch.float64)
    logs = (2 * x - x.exp() + ((x - 0.7) / 1.3) ** 2 / 2)[:, 0]
    result = means(x, 2 - x.exp(), log_weights=logs.where(x[:, 0] < 3.5, -torch.inf))
    assert (result.mean - shapes(1).digamma()).abs() < min(2 * result.mcse, result.mc_mcse / 20)


def test_a_thousand_integrands():
    (x, u), powers = skewed(120, 1), torch.linspace(0.01, 1, 1000, dtype=torch.float64)
    result = secf.estimate((x * powers).exp(), secf.Draws(x, u))
    error = result.mean - (2 + powers).lgamma().exp()
    assert (error.abs() < result.mc_mcse / 30).all()


@pytest.mark.usefixtures("small_solves")
def test_the_error_keeps_falling_beyond_one_exact_solve():
    (x, u), errors = skewed(6000, 3, batch=(4,)), []
    for n in (90, 190, 6000):
        result = means(x[:, :n], u[:, :n])
        errors.append(rms(result.mean - skewed_mean(3)))
        assert errors[-1] < 2 * rms(result.mcse)
    assert errors[0] > errors[1] > errors[2]


@pytest.mark.parametrize("n", [90, 400], ids=["exact", "many"])
@pytest.mark.usefixtures("small_solves")
def test_the_interpolant_follows_the_integrand_and_averages_to_the_estimate(n):
    axis = torch.linspace(-14, 4, 4000, dtype=torch.float64)[:, None]
    result = secf.estimate(torch.sin, secf.Draws(*skewed(n, 1)))
    fitted, weights = result.interpolant(axis, 2 - axis.exp()), (2 * axis - axis.exp()).softmax(0)
    torch.testing.assert_close((weights * fitted).sum(0), result.mean, rtol=0, atol=1e-6)
    assert (weights * (fitted - axis.sin()).abs()).sum() < 0.02


@pytest.mark.parametrize(("n", "d"), [(60, 2), (260, 2), (260, 7)], ids=["few", "many", "hierarchical"])
@pytest.mark.usefixtures("small_solves")
def test_the_gradient_through_reparameterised_draws_nears_that_of_the_expectation(n, d):
    (y, v), truth = (skewed(n, d), skewed_mean(d)) if d == 2 else (hierarchy(n, d), hierarchy_mean(d))
    scale = torch.full((d,), 1.5, dtype=torch.float64, requires_grad=True)
    result = secf.estimate(y * scale, secf.Draws(y * scale, v / scale), diagnostics=False)
    assert bool(result.info["hubs"]) == (d > 2)
    (found,) = torch.autograd.grad(result.mean.sum(), scale)
    assert rms(found - truth) < rms(y.mean(0) - truth) / 2


@pytest.mark.usefixtures("small_solves")
def test_the_gradient_on_many_draws_is_a_cubature_rule():
    x, u = skewed(1500, 3)
    values = x[:, 0].abs().requires_grad_()
    result = secf.estimate(values, secf.Draws(x, u))
    (rule,) = torch.autograd.grad(result.mean, values)
    assert (rule @ values - result.mean).abs() < 0.1 * result.mcse
    assert (rule.sum() - 1).abs() < 1e-5


def test_progress_is_shown_when_asked_for(capsys):
    x, u = skewed(50, 1)
    secf.estimate(x, secf.Draws(x, u), progress=True)
    assert "Auto" in capsys.readouterr().err

"""Kinks and heavy tails, where a smooth fit is most likely to be precise and wrong."""

import math
import warnings

import pytest
import torch
from scipy import signal, stats

import torchsecf as secf
from tests.targets import generator, skewed
from torchsecf.draws.problem import Problem
from torchsecf.uncertainty.series import Series
from torchsecf.uncertainty.tails import find_tails, pareto_index

GRID = torch.linspace(-10, 10, 400_001, dtype=torch.float64)
DATA = torch.tensor([-0.4, 0.3, 1.5], dtype=torch.float64)
KINKED = {
    "lasso": lambda x: -x.abs() / 0.3 - (x - 0.8) ** 2 / 0.5,
    "quantile regression": lambda x: (
        -((DATA - x[..., None]) * (0.8 - (x[..., None] > DATA).to(x))).sum(-1) * 4
    ),
    "hinge": lambda x: -(x**2) / 2 - 3 * (0.5 - x).clamp_min(0),
}


def quietly(*args):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", secf.SteinWarning)
        return secf.estimate(*args)


def silent_misses(result, truth):
    return int((((result.mean - truth).abs() > 5 * result.mcse) & result.reliable).sum())


@pytest.mark.slow
@pytest.mark.parametrize("method", [secf.Auto(), secf.SECF(1), secf.CF()], ids=["auto", "secf", "cf"])
@pytest.mark.parametrize("name", KINKED)
def test_a_kink_gives_no_precise_wrong_number(name, method):
    mass = KINKED[name](GRID).softmax(0)
    x = GRID[torch.searchsorted(mass.cumsum(0), torch.rand(16, 200, generator=generator()).double())]
    draws = secf.Draws.from_log_prob(x[..., None], lambda x: KINKED[name](x[..., 0]))
    result, truth = quietly(x, draws, method), mass @ GRID
    assert not silent_misses(result, truth)
    if isinstance(method, secf.Auto):
        assert (result.mean - truth).norm() < (result.mc_mean - truth).norm()


def test_an_integrand_that_grows_along_a_half_cauchy_tail():
    scale = (torch.rand(20, 256, 1, generator=generator(), dtype=torch.float64) * torch.pi / 2).tan()
    result = quietly(scale**-0.5, secf.Draws(scale.log(), -scale.log().tanh()))
    assert not silent_misses(result, 2**0.5)


@pytest.mark.parametrize("index", [0.0, 0.3, 0.8])
def test_the_pareto_index_of_a_generalised_pareto_sample(index):
    logs = -torch.rand(1, 20_000, 30, generator=generator(), dtype=torch.float64).log()
    sample = 1 + ((index * logs).expm1() / index if index else logs)
    assert pareto_index(sample.mT.topk(425).values)[0].mean() == pytest.approx(index, abs=0.05)


def test_a_tail_with_no_variance_is_suspected_even_where_it_looks_light():
    x = (torch.rand(400, 256, 1, generator=generator(), dtype=torch.float64) * torch.pi / 2).tan().log()
    problem = Problem(x, -x.tanh())
    tails = find_tails(problem, Series(problem, (0.55 * x).exp()))
    assert (tails.excess > 0).double().mean() > 0.97


def test_one_warning_names_the_entries_in_doubt_and_spares_the_rest():
    x, u = skewed(2000, 2)
    values = torch.stack([x[:, 0], (-2.2 * x[:, 0]).exp(), x[:, 1] > 1, x[:, 0] == x[5, 0]], 1)
    with pytest.warns(secf.SteinWarning) as caught:
        result = secf.estimate(values, secf.Draws(x, u), secf.ZV())
    assert result.reliable.tolist() == [True, False, True, False]
    assert len(caught) == 1 and "3 of f" in str(caught[0].message)
    assert secf.estimate(values, secf.Draws(x, u), secf.ZV(), diagnostics=False).reliable is None


def test_scores_that_fail_their_check_put_every_entry_of_that_problem_in_doubt():
    x, u = skewed(400, 2, batch=(2,))
    u[1] *= 3
    with pytest.warns(secf.SteinWarning, match="slope"):
        assert secf.estimate(x, secf.Draws(x, u), secf.ZV()).reliable.tolist() == [[True] * 2, [False] * 2]


def test_a_kernel_that_hides_a_constant_at_a_kink_is_doubted_with_the_reason():
    mass = KINKED["lasso"](GRID).softmax(0)
    x = GRID[torch.searchsorted(mass.cumsum(0), torch.rand(6, 203, generator=generator()).double())]
    draws = secf.Draws.from_log_prob(x[..., None], lambda x: KINKED["lasso"](x[..., 0]))
    with pytest.warns(secf.SteinWarning, match="A kink in the density"):
        result = secf.estimate(x, draws, secf.SECF(1))
    assert ((result.mean - mass @ GRID).abs() > 5 * result.mcse).any()
    assert not silent_misses(result, mass @ GRID)


def test_a_fit_that_leans_on_a_few_draws_is_doubted_with_the_reason():
    x = torch.from_numpy(stats.t(3).rvs((40, 203, 1), random_state=0))
    draws, truth = secf.Draws(x, -4 * x / (3 + x**2)), stats.t(3).expect(lambda y: math.tanh(y - 1))
    with pytest.warns(secf.SteinWarning, match="when some draws are left out"):
        result = secf.estimate((x[..., 0] - 1).tanh(), draws, secf.SECF(1))
    assert ((result.mean - truth).abs() > 5 * result.mcse).any()
    assert not silent_misses(result, truth)
    assert result.reliable.double().mean() > 0.75


def centred(seed, missed, n=613):
    """Exact draws of 15 centred groups with unit noise, less the lowest share `missed` of their scale."""
    y, logs = 1.3 * torch.special.ndtri(torch.linspace(0.03, 0.97, 15).double()), GRID[::10, None]
    total = 1 + (2 * logs).exp()
    mass = (logs[:, 0] - logs[:, 0].exp() - (total.log() + y**2 / total).sum(1) / 2).softmax(0)
    levels = missed + (1 - missed) * torch.rand(n, generator=generator(seed), dtype=torch.float64)
    scale = logs[torch.searchsorted(mass.cumsum(0), levels)].exp()
    shrink, noise = scale**2 / (1 + scale**2), torch.randn(n, 15, generator=generator(seed + 100)).double()

    def log_prob(x):
        scale, groups = x[:, :1].exp(), x[:, 1:]
        return -14 * x[:, 0] - scale[:, 0] - ((groups / scale) ** 2 + (y - groups) ** 2).sum(1) / 2

    return secf.Draws.from_log_prob(torch.cat([scale.log(), shrink * y + shrink.sqrt() * noise], 1), log_prob)


@pytest.mark.parametrize(("missed", "fewest", "most"), [(0.04, 4, 4), (0.0, 0, 1)])
def test_draws_that_stay_out_of_a_funnels_neck_are_doubted(missed, fewest, most):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        for seed in range(4):
            result = secf.estimate(lambda x: x[:, 0].exp(), centred(seed, missed))
            assert not (missed and result.reliable)
    assert fewest <= sum("neck of a funnel" in str(warning.message) for warning in caught) <= most


@pytest.mark.slow
def test_the_standard_deviation_of_a_long_tailed_scale_is_within_its_error_or_doubted():
    misses, exact = 0, torch.tensor([3.0, 3.5]).lgamma().exp()
    truth = (1 / 2.5 - (exact[0] / exact[1]) ** 2).sqrt()
    for seed in range(24):
        precision = torch._standard_gamma(torch.full((197, 1), 3.5, dtype=torch.float64), generator(seed))
        mean = torch.randn(197, 1, generator=generator(seed + 100), dtype=torch.float64) / precision.sqrt()
        x = torch.cat([mean, precision.log()], 1)
        u = torch.cat([-precision * mean, 4 - precision * (1 + mean**2 / 2)], 1)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", secf.SteinWarning)
            row = secf.summary(secf.Draws(x, u, sites={"scale": precision[:, 0].rsqrt()}))["scale"]
        misses += bool(row["reliable"] and abs(row["std"] - truth) > 4 * row["mcse_std"])
    assert not misses


def test_a_stuck_coordinate_puts_a_well_mixed_quantity_in_doubt():
    noise = torch.randn(1013, 2, generator=generator(), dtype=torch.float64)
    # The first coordinate is a standard normal chain with about ten effective draws.
    slow = torch.from_numpy(signal.lfilter([0.199], [1, -0.98], noise[:, 0]))
    x = torch.stack([slow, noise[:, 1]], 1)
    with pytest.warns(secf.SteinWarning, match="too few effective draws"):
        assert not secf.estimate(x[:, 1].sign(), secf.Draws(x, -x)).reliable
    assert secf.estimate(x[:, 1].sign(), secf.Draws(x, -x), secf.MC()).reliable

"""Rounded input: errors that cover the truth, and a doubt where rounding is near the spread."""

import math
import warnings

import numpy as np
import pytest
import torch
from scipy import special, stats

import torchsecf as secf

SHAPE, CENTRE = 4.0, 58000.13
LOG_GAMMA = stats.loggamma(SHAPE)


def figures(count):
    return lambda t: torch.tensor(np.vectorize(lambda v: float(f"{v:.{count}g}"))(t.numpy()))


# How the numbers are kept, their spacing near the centre, and the remedy.
FORMATS = {
    "six figures": (figures(6), 0.1, "6 significant figures.*sig_figs"),
    "six figures in float32": (lambda t: figures(6)(t).float(), 0.1, "sig_figs"),
    "float32": (torch.Tensor.float, 2**-8, "float64"),
    "float32, widened": (lambda t: t.float().double(), 2**-8, "float64"),
}


def exact(scale, n=300):
    """Two log-gamma coordinates and their scores. The second is a date: CENTRE plus `scale` times one."""
    z = torch.tensor(LOG_GAMMA.rvs((n, 2), random_state=0))
    scales = torch.tensor([1.0, scale], dtype=torch.float64)
    return z * scales + z.new_tensor([0, CENTRE]), (SHAPE - z.exp()) / scales


def named(x, u):
    return secf.Draws(x, u, sites={"slope": x[:, 0], "date": x[:, 1]})


def said(call):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        return call(), " ".join(str(w.message) for w in caught)


@pytest.mark.parametrize("name", FORMATS)
@pytest.mark.parametrize("steps", [0.001, 0.5, 3])
def test_a_row_rounded_near_its_spread_is_doubted_with_the_remedy(name, steps):
    keep, spacing, remedy = FORMATS[name]
    draws = named(*map(keep, exact(steps * spacing)))
    with pytest.warns(secf.SteinWarning, match=f"Rounding is near the posterior spread of date,.*{remedy}"):
        slope, row = secf.summary(draws, secf.ZV(2)).values()
    assert slope["reliable"]
    assert abs(slope["mean"] - LOG_GAMMA.mean()) < 4 * slope["mcse"]
    assert slope["gain"] > 20
    assert not row["reliable"]
    assert abs(row["mean"].item() - CENTRE - steps * spacing * LOG_GAMMA.mean()) < 3 * row["mcse"]
    assert abs(row["std"] - steps * spacing * LOG_GAMMA.std()) < 3 * row["mcse_std"]
    assert abs(row["median"].item() - CENTRE - steps * spacing * LOG_GAMMA.median()) < 3 * row["mcse_median"]


@pytest.mark.slow
@pytest.mark.parametrize("name", FORMATS)
def test_finer_rounding_limits_the_errors_with_no_doubt(name):
    keep, spacing, _ = FORMATS[name]
    scale = 40 * spacing
    draws = named(*map(keep, exact(scale)))
    table, message = said(lambda: secf.summary(draws))
    assert not message
    assert spacing / 4 < table["date"]["mcse"] < 2 * spacing
    assert min(table["date"][f"mcse_{key}"] for key in ("std", "median", "5.0%")) > spacing / 4
    assert table["slope"]["gain"] > 100
    # Subtracting the centre hides the grid, and squaring hides the slope.
    square = secf.estimate(lambda s: ((s["date"].double() - CENTRE) / scale - 1.25) ** 2, draws)
    assert abs(square.mean - LOG_GAMMA.var() - (LOG_GAMMA.mean() - 1.25) ** 2) < 3 * square.mcse
    assert secf.estimate(lambda s: s["date"].double() - CENTRE, draws).mcse > spacing / 4
    assert secf.quantile(lambda s: s["date"].double() - CENTRE, draws, 0.5).mcse > spacing / 4
    at = draws.sites["date"].median().item()
    chance = secf.cdf(lambda s: s["date"], draws, at)
    assert abs(chance.mean - LOG_GAMMA.cdf((at - CENTRE) / scale)) < 3 * chance.mcse


@pytest.mark.parametrize("steps", [0.001, 0.5])
@pytest.mark.parametrize(
    "call",
    [
        lambda f, draws: secf.estimate(f, draws, secf.ZV(2)),
        lambda f, draws: secf.estimate(f(draws.sites), draws, secf.MC(), log=True),
        lambda f, draws: secf.quantile(f, draws, 0.5, secf.MC()),
        lambda f, draws: secf.cdf(f, draws, 1.0, secf.MC()),
    ],
)
def test_a_function_of_a_coarse_parameter_is_doubted(call, steps):
    draws = named(*exact(steps * 2**-8)).to(torch.float32).to(torch.float64)
    result, message = said(lambda: call(lambda s: s["slope"] + 300 * (s["date"] - CENTRE), draws))
    assert "float64" in message
    assert not result.reliable


def test_a_coarse_site_over_fine_points_is_doubted_and_the_rest_are_not():
    x, u = (t[:, :1] for t in exact(1.0))
    x, u, date = map(figures(6), (x, u, CENTRE + 0.05 * x))
    draws = secf.Draws(x, u, sites={"slope": x, "date": date})
    with pytest.warns(secf.SteinWarning, match="spread of date"):
        table = secf.summary(draws)
    assert table["slope"]["reliable"]
    assert table["slope"]["gain"] > 100
    with pytest.warns(secf.SteinWarning, match="sig_figs"):
        assert not secf.estimate(lambda s: s["date"] - 58000, draws, secf.ZV()).reliable
    assert secf.estimate(lambda s: s["slope"].exp(), draws, secf.ZV()).mcse < 1e-4


@pytest.mark.parametrize(("dtype", "centre"), [(torch.float32, 3e7), (torch.float16, 100.0)])
def test_rounded_values_at_exact_points_are_doubted(dtype, centre):
    x, u = exact(1.0)
    scale = centre * torch.finfo(dtype).eps
    with pytest.warns(secf.SteinWarning, match="Rounding is near"):
        result = secf.estimate((centre + scale * x[:, 0]).to(dtype), secf.Draws(x, u), secf.ZV(2))
    assert abs(result.mean - centre - scale * LOG_GAMMA.mean()) < 3 * result.mcse


@pytest.mark.parametrize("weighted", [False, True])
def test_a_long_run_and_a_batch_are_judged_problem_by_problem(weighted):
    x, u = (torch.stack(pair).float() for pair in zip(exact(0.002, 5000), exact(1.0, 5000), strict=True))
    logs = torch.zeros(2, 5000).masked_fill(torch.arange(5000) % 3 == 0, -math.inf) if weighted else None
    with pytest.warns(secf.SteinWarning, match=r"entry 1 of f in problem\(s\) 0 of"):
        result = secf.estimate(x, secf.Draws(x, u, log_weights=logs), secf.ZV())
    assert result.reliable.tolist() == [[True, False], [True, True]]


def test_rounded_scores_limit_an_exact_fit():
    x, u = exact(1.0)
    result = secf.estimate(x[:, 0].exp(), secf.Draws(x, u.bfloat16().double()), secf.ZV())
    assert abs(result.mean - SHAPE) < result.mcse < 0.01


def test_exact_numbers_are_not_taken_for_rounded_ones():
    x, u = (t[:, :1] for t in exact(1.0))
    shares = x.float().sigmoid()
    sites = {"rate": x.exp(), "year": 2000 + (x > 1), "half": 0 * x + 0.5, "one": shares * (1 / shares)}
    table, message = said(lambda: secf.summary(secf.Draws(x, u, sites=sites), secf.ZV()))
    assert "Rounding" not in message
    assert table["rate"]["mcse"] < 1e-12
    assert table["half"]["mcse"] == 0


@pytest.mark.parametrize("steps", [1, 500])
def test_the_evidence_of_rounded_points_is_covered_or_doubted(steps):
    scale = steps * 0.1
    x, u = map(figures(6), exact(scale))

    def log_prob(x):
        z = torch.stack([x[:, 0], (x[:, 1] - CENTRE) / scale], 1)
        return (SHAPE * z - z.exp()).sum(1)

    result, message = said(lambda: secf.log_evidence(secf.Draws(x, u), log_prob, secf.ZV(2)))
    assert abs(result.mean - 2 * special.gammaln(SHAPE) - math.log(scale)) < 3 * result.mcse
    assert ("sig_figs" in message) == (steps == 1) == (not result.reliable)

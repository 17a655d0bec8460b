"""One model for every sampler: a scale, a simplex, a correlation matrix and a 2 × 3 array."""

from functools import partial

import numpy as np
import torch
from scipy import stats

CENTRES, SHARES, COUNT = np.array([[1.0, 2, 3], [11, 12, 13]]), np.array([5.0, 3, 2]), 2
# The scale's Gamma(9, 6) prior and the Poisson count give a Gamma(11, 7) posterior.
MEANS = {"scale": 11 / 7, "share": SHARES / 10, "corr": np.eye(3), "a": CENTRES}
STDS = {"scale": 11**0.5 / 7, "corr": (1 - np.eye(3)) * 0.1**0.5, "a": np.full((2, 3), 132**0.5 / 7)}
LOG_EVIDENCE = stats.nbinom(9, 6 / 7).logpmf(COUNT)


def model(ppl, dist, array):
    """For Pyro or NumPyro, whose `array` converts the constants."""
    scale = ppl.sample("scale", dist.Gamma(array(9.0), 6.0))
    ppl.sample("share", dist.Dirichlet(array(SHARES)))
    factor = ppl.sample("factor", dist.LKJCholesky(3, array(4.0)))
    ppl.deterministic("corr", factor @ factor.T)
    ppl.sample("a", dist.Normal(array(CENTRES), scale).to_event(2))
    ppl.sample("count", dist.Poisson(scale), obs=array(float(COUNT)))


def check(table, rounding=1e-6):
    """Each entry is within its error of the closed form, and that error is far below the plain one."""
    for column, error, exact in ("mean", "mcse", MEANS), ("std", "mcse_std", STDS):
        for name, value in exact.items():
            row = table[name]
            assert row[column].shape == np.shape(value), name
            assert ((row[column] - torch.as_tensor(value)).abs() <= 4 * row[error] + rounding).all(), (
                name,
                column,
            )
    assert min(table[name]["gain"].min() for name in ("scale", "share", "a")) > 20


def check_density(draws, tolerance):
    """At the draws themselves, the density gives back their scores and sites; a far point spoils no other."""
    density, x = draws._target, draws.samples
    values, scores = density.with_score(x)
    close = partial(torch.testing.assert_close, atol=tolerance, rtol=tolerance)
    close(scores, draws.scores)
    close(values, density.log_density(x))
    close(density.sites(x), draws.sites)
    far = x.clone()
    far[1], far[2] = 1e30, torch.nan
    spoilt = density.with_score(far)
    assert not (spoilt[0][1:3] > values.min()).any()
    close((spoilt[0][3:], spoilt[1][3:]), (values[3:], scores[3:]))
    other = x.to(torch.float32 if x.dtype == torch.float64 else torch.float64)
    assert {part.dtype for part in density.with_score(other)} == {other.dtype}

"""The spread between chains whose law is known: Gaussian autoregressions, many runs in one batch."""

import pytest
import torch

from tests.targets import generator
from torchsecf.linalg.ranks import Ranks
from torchsecf.uncertainty.between_chains import drifts, remembers, variance_of_mean

RUNS, CHAINS, LENGTH = 301, 131, 19


def chains(correlation, shift=0.0):
    """(RUNS, CHAINS * LENGTH, 1) chains that keep N(0, 1), from starts that are off by `shift`."""
    noise = torch.randn(LENGTH + 1, RUNS, CHAINS, generator=generator(), dtype=torch.float64)
    steps = [noise[0] + shift]
    for own in noise[1:]:
        steps.append(correlation * steps[-1] + (1 - correlation**2) ** 0.5 * own)
    return torch.stack(steps[1:], -1).view(RUNS, -1, 1), CHAINS, Ranks(None)


@pytest.mark.parametrize("correlation", [-0.5, 0.1, 0.9])
def test_the_variance_is_that_of_the_closed_form(correlation):
    lags = torch.arange(LENGTH)
    exact = (correlation ** (lags[:, None] - lags).abs()).mean() / CHAINS
    assert abs(variance_of_mean(*chains(correlation)).mean() / exact - 1) < 0.03


@pytest.mark.parametrize("test", [drifts, remembers])
def test_chains_that_forget_are_not_doubted(test):
    assert test(*chains(0.3)).double().mean() < 0.01


def test_a_memory_and_a_drift_are_seen():
    assert remembers(*chains(0.97)).all()
    assert drifts(*chains(0.5, 3.0)).all()

"""Error bars on short chains whose law is known: Gaussian autoregressions, many runs in one batch."""

import warnings

import pytest
import torch

import torchsecf as secf
from tests.targets import generator
from torchsecf.draws.draws import Run, Source

RUNS, CHAINS, LENGTH = 200, 256, 8


def autoregression(start, correlation, count, random):
    """(..., count) the steps after `start` of a chain that keeps N(0, 1)."""
    steps = [start]
    for noise in torch.randn(count, *start.shape, generator=random, dtype=start.dtype):
        steps.append(correlation * steps[-1] + (1 - correlation**2) ** 0.5 * noise)
    return torch.stack(steps[1:], -1)


def errors(sampler, correlation, shift):
    """Each run's error over its `mcse`, and whether it is reliable. `sampler` correlates the starts."""
    random = generator()
    starts = autoregression(torch.randn(RUNS, generator=random, dtype=torch.float64), sampler, CHAINS, random)
    x = autoregression(starts + shift, correlation, LENGTH, random).view(RUNS, -1, 1)
    draws = secf.Draws(x, -x)
    draws._run, draws._source = Run(short_length=LENGTH), Source.RUN
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", secf.SteinWarning)
        found = secf.estimate(x[..., 0], draws, secf.MC())
    return found.mean / found.mcse, found.reliable


def test_chains_that_forget_have_errors_of_the_right_size_and_no_doubt():
    z, reliable = errors(0.98, 0.1, 0.0)
    assert 0.75 < z.std() < 1.1
    assert reliable.double().mean() > 0.98


@pytest.mark.parametrize(("sampler", "shift"), [(0.99, 0.0), (0.0, 0.5)], ids=["a slow run", "a shifted one"])
def test_an_error_that_the_chains_share_is_covered(sampler, shift):
    z, _ = errors(sampler, 0.6, shift)
    assert (z.abs() < 1.96).double().mean() > 0.9


@pytest.mark.parametrize(("correlation", "shift"), [(0.92, 0.0), (0.5, 2.0)], ids=["memory", "drift"])
def test_chains_that_have_not_forgotten_are_doubted(correlation, shift):
    assert not errors(0.0, correlation, shift)[1].any()

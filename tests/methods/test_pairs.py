"""The sparse polynomial, on many small funnels: too many scales for any to be a hub."""

from dataclasses import replace

import pytest
import torch

import torchsecf as secf
from tests.targets import hierarchy, hierarchy_mean
from torchsecf.draws.problem import Problem
from torchsecf.draws.whitening import Frame, whitened
from torchsecf.methods.auto import candidates
from torchsecf.methods.auto.pairs import Pairs
from torchsecf.methods.auto.rows import distinct_rows

pytestmark = pytest.mark.filterwarnings("error::torchsecf.SteinWarning")


def funnels(n, count, seed=0):
    """Each even coordinate sets the scale of the next one."""
    return tuple(t.transpose(0, 1).flatten(1) for t in hierarchy(n, 2, seed, batch=(count,)))


def strongest(x, u):
    problem = Problem(x[None], u[None])
    return Pairs.strongest(whitened(problem), distinct_rows(problem, x[None])[0], x.shape[1])


def test_every_funnel_is_found():
    pairs = strongest(*funnels(1000, 25))
    assert {(j, j + 1) for j in range(0, 50, 2)} <= set(
        zip(pairs.i[0, 0].tolist(), pairs.j[0, 0].tolist(), strict=True)
    )


def test_the_pairs_fade_out_as_the_dimension_grows():
    counts = [strongest(*funnels(200, count)).i.shape[2] for count in (10, 20, 30)]
    assert counts == [20, 15, 5]
    assert strongest(*funnels(200, 35)) is None


def test_every_term_has_mean_zero_under_tails_that_leave_no_mean():
    # A Cauchy variable, and a skewed one. The points run to 10⁸, and no cell lies across a field's corner.
    steps = torch.arange(-1999.5, 2000, dtype=torch.float64) * torch.tensor(6.0).double().asinh() / 250
    first, second = torch.cartesian_prod(steps, torch.linspace(-5.5, 2, 60).double()).T
    x = torch.stack([first.sinh(), second], 1)
    u = torch.stack([-2 * x[:, 0] / (1 + x[:, 0] ** 2), 5 - 5 * second.exp()], 1)
    weights = (5 * (second - second.exp()) - first.cosh().log()).softmax(0)
    terms = replace(strongest(*funnels(100, 1)), frame=Frame())(x[None], u[None])[0]
    assert terms.any(0).sum() == 10
    assert ((weights @ terms).abs() <= 1e-4 * (weights @ terms.abs())).all()


def test_the_pairs_gain_where_no_hub_does_with_no_bias_beyond_the_error(monkeypatch):
    def errors():
        runs = (funnels(600, 25, seed) for seed in range(3))
        results = [secf.estimate(x, secf.Draws(x, u)) for x, u in runs]
        mean, mcse = (torch.stack([getattr(r, key) for r in results]) for key in ("mean", "mcse"))
        return mean - hierarchy_mean(2).repeat(25), mcse

    error, mcse = errors()
    assert ((error / mcse).view(-1, 2).mean(0).abs() < 1).all()
    assert (error.abs() < 1.96 * mcse).double().mean() > 0.9
    monkeypatch.setattr(candidates, "_on_pairs", lambda *args: [])
    assert error.square().mean() < errors()[0].square().mean() / 2

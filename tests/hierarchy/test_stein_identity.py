"""Every term has mean zero under the target, whatever was learned. The means are by quadrature."""

from dataclasses import replace

import pytest
import torch

from tests.targets import generator, hierarchy, hierarchy_log_prob
from torchsecf.hierarchy import conditional
from torchsecf.hierarchy.conditional import Conditional
from torchsecf.hierarchy.jump_terms import jump_terms
from torchsecf.hierarchy.unit_terms import fit_unit_terms


@pytest.fixture(scope="module")
def grid():
    """Points, scores and weights for `hierarchy` in three dimensions."""
    hub, unit = (torch.linspace(*ends, dtype=torch.float64) for ends in ((-3.5, 1.8, 41), (-4.5, 2.0, 61)))
    y = torch.cartesian_prod(hub, unit, unit)
    x = torch.cat([y[:, :1], 0.5 * y[:, :1] + (0.8 * y[:, :1]).exp() * y[:, 1:]], 1).requires_grad_()
    log_prob = hierarchy_log_prob(x)
    weights = (log_prob.detach() + 1.6 * y[:, 0]).softmax(0)
    return x.detach(), torch.autograd.grad(log_prob.sum(), x)[0], weights


def learned(monkeypatch, kind):
    """A structure with the first coordinate as its hub, from this target's draws or from another's."""
    monkeypatch.setattr(conditional, "find_hubs", lambda *args: [0])
    # A grid cannot integrate across the corner where the polynomials stop growing; see the last test.
    monkeypatch.setattr(conditional, "REACH", 1e3)
    x, u = hierarchy(300, 3)
    if kind != "right":
        mix = torch.tensor([[1, 0, 0], [0, 1, 0.6], [0, 0, 1]], dtype=torch.float64)
        x, u = x @ mix, u @ mix.inverse().T
    model = Conditional.learn(x, u, [0, 1, 2])
    assert (model.rotation is None) == (kind == "right")
    if kind == "scrambled":
        slopes = [s + 0.05 * torch.randn(s.shape, generator=generator()).to(s) for s in model.shape.slopes]
        model = replace(model, shape=model.shape._replace(slopes=slopes))
    return model, x, u


def assert_mean_zero(values, weights, tolerance=1e-7):
    assert ((weights @ values).abs() < tolerance * (weights @ values.abs())).all()


@pytest.mark.parametrize("kind", ["right", "another target's", "scrambled"])
def test_the_hubs_scores_and_the_unit_terms(grid, monkeypatch, kind):
    (model, x, u), (points, scores, weights) = learned(monkeypatch, kind), grid
    split = model(points, scores)
    field = split.hubs.sin()
    assert_mean_zero(torch.cat([split.scores, field * split.scores + split.hubs.cos()], 1), weights)
    values = torch.stack([x, (x[:, 1:2] * x).exp()], -1)
    terms = fit_unit_terms(model, model(x, u), values, torch.full_like(x[:, 0], 1 / 300)).terms
    assert_mean_zero(terms(split), weights)


def line():
    z = torch.linspace(-25, 8, 2_000_001, dtype=torch.float64)
    return z, 1.5 - 1.5 * (z / 1.5).exp(), (2.25 * (z / 1.5 - (z / 1.5).exp())).softmax(0)


@pytest.mark.parametrize("cut", [-9.0, -1.3, 0.4, 7.0])
def test_the_terms_that_jump(cut):
    z, score, weights = line()
    terms = jump_terms(z, score, torch.tensor(cut, dtype=torch.float64))[0]
    assert_mean_zero(torch.stack(terms, 1), weights, 1e-4)


def test_the_polynomials_that_stop_growing():
    z, score, weights = line()
    assert_mean_zero(torch.stack(conditional.hermite_terms(z, score, 5), 1), weights, 1e-4)

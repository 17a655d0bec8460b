"""Every control variate has mean zero, whatever was learned, and so under any other target too."""

import pytest
import torch

import torchsecf as secf
from tests.targets import funnels, hierarchy, random_walk, skewed
from torchsecf.draws.folds import Rows
from torchsecf.draws.whitening import Frame
from torchsecf.methods.auto.polynomials import pairs
from torchsecf.methods.auto.unit_terms import hermite_terms
from torchsecf.quantiles.jump_terms import jump_terms

pytestmark = pytest.mark.filterwarnings("ignore::torchsecf.SteinWarning")


@pytest.mark.slow
@pytest.mark.parametrize(
    ("target", "d", "chosen"),
    [(hierarchy, 20, "units"), (random_walk, 20, "units"), (funnels, 40, "pairs"), (skewed, 3, "learned")],
)
def test_the_fitted_function_averages_to_the_estimate_under_another_target(target, d, chosen):
    x, u = target(400, d)
    result = secf.estimate(x[:, :3], secf.Draws(x, u), diagnostics=False)
    assert chosen in " ".join(result.info["chosen"])
    # The other target is narrower, and off centre by half a standard deviation.
    (y, v), centre = target(20_000, d, seed=1), x.mean(0)
    fitted = result.interpolant(centre + 0.8 * (y - centre) + x.std(0) / 2, v / 0.8)
    assert ((fitted.mean(0) - result.mean).abs() < 4 * fitted.std(0) / 20_000**0.5).all()


def assert_mean_zero(values, weights):
    assert ((weights @ values).abs() <= 1e-4 * (weights @ values.abs())).all()


def line():
    z = torch.linspace(-25, 8, 2_000_001, dtype=torch.float64)
    return z, 1.5 - 1.5 * (z / 1.5).exp(), (2.25 * (z / 1.5 - (z / 1.5).exp())).softmax(0)


@pytest.mark.parametrize("cut", [-9.0, -1.3, 0.4, 7.0])
def test_the_terms_that_jump(cut):
    z, score, weights = line()
    terms = jump_terms(z, score, torch.tensor(cut, dtype=torch.float64))[0]
    assert_mean_zero(torch.stack(terms, 1), weights)


def test_the_polynomials_that_stop_growing():
    z, score, weights = line()
    assert_mean_zero(torch.stack(hermite_terms(z, score, 5), 1), weights)


def test_the_pairs_under_tails_that_leave_no_mean():
    # A Cauchy variable, and a skewed one. The points run to 10⁸, and no cell lies across a field's corner.
    steps = torch.arange(-1999.5, 2000, dtype=torch.float64) * torch.tensor(6.0).double().asinh() / 250
    first, second = torch.cartesian_prod(steps, torch.linspace(-5.5, 2, 60).double()).T
    x = torch.stack([first.sinh(), second], 1)
    u = torch.stack([-2 * x[:, 0] / (1 + x[:, 0] ** 2), 5 - 5 * second.exp()], 1)
    y, v = (t[None] for t in funnels(100, 2))
    terms = pairs(Frame(), Rows(y, v, y, torch.full_like(y[..., 0], 0.01))).at(x[None], u[None])[0]
    assert terms.any()
    assert_mean_zero(terms, (5 * (second - second.exp()) - first.cosh().log()).softmax(0))

"""Estimates from real Pyro runs against exact posterior expectations."""

import math
import warnings

import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro.infer import NUTS

from tests import targets
from torchsecf import MALA, SECF, ULA, estimate, from_pyro

from . import models
from .models import DATA, DESIGN, ZERO, skewed_potential
from .runs import double, sample


def assert_precise(f, draws, exact, tolerance):
    """The estimate is within `tolerance` of `exact`, which is far closer than the plain average can be."""
    result = estimate(f, draws, SECF(order=2, whiten=True))
    error = (result.mean - exact).abs()
    assert error.max() < tolerance < result.mc_mcse.max() / 3


def mala(model, draws=400):
    return sample(MALA(model, target_accept_prob=0.8), draws=draws, warmup=100)


@pytest.fixture(scope="module")
def conjugate():
    return from_pyro(sample(NUTS(models.conjugate, max_tree_depth=2), draws=200, warmup=40))


@pytest.mark.parametrize(
    ("site", "exact", "tolerance"),
    [
        ("rate", 13 / 6, 1e-6),
        ("chance", 6 / 15, 1e-6),
        ("wide", 2 + 3 * 6 / 15, 1e-6),
        ("shares", double(5.0, 3.0, 8.0) / 16, 1e-4),
    ],
)
def test_positive_interval_and_simplex_sites(conjugate, site, exact, tolerance):
    assert_precise(lambda s: s[site], conjugate, exact, tolerance)


def test_an_ordered_site():
    assert_precise(lambda s: s["cuts"], mala(models.ordered), double(-1.0, 1.0) / math.sqrt(math.pi), 1e-2)


def test_an_lkj_site():
    # On so short a chain the error bar is doubted. The mean is what is tested.
    warnings.filterwarnings("ignore", message="A few draws dominate")
    assert_precise(lambda s: s["correlation"][:, [1, 2, 2], [0, 0, 1]] ** 2, mala(models.lkj), 1 / 6, 3e-3)


def test_the_original_of_a_reparameterised_site():
    # The prior of x is N(1, 5), and 4 is observed with unit variance.
    exact = double(1 + 3 * 5 / 6, math.exp(0.5**2 / 2))
    assert_precise(lambda s: torch.stack([s["x"], s["size"]], 1), mala(models.reparameterised), exact, 1e-3)


def test_an_enumerated_site():
    def model():
        chance = pyro.sample("chance", dist.Beta(ZERO + 2, 2.0))
        ill = pyro.sample("ill", dist.Bernoulli(chance))
        pyro.sample("test", dist.Bernoulli(0.1 + 0.8 * ill), obs=ZERO + 1)

    # E[p (0.1 + 0.8 p)] / E[0.1 + 0.8 p] under the prior.
    assert_precise(lambda s: s["chance"], mala(model, 200), (0.1 * 0.5 + 0.8 * 0.3) / 0.5, 2e-4)


def test_a_float32_module_with_a_plate():
    class Linear(pyro.nn.PyroModule):
        def __init__(self):
            super().__init__()
            self.weight = pyro.nn.PyroSample(dist.Normal(0.0, 1.0).expand([2]).to_event(1))

        def forward(self):
            mean = DESIGN @ self.weight
            with pyro.plate("data", 5):
                pyro.sample("y", dist.Normal(mean, 1.0), obs=DATA.float())

    exact = torch.linalg.solve(DESIGN.T @ DESIGN + torch.eye(2), DESIGN.T @ DATA.float())
    assert_precise(lambda s: s["weight"], mala(Linear(), 100), exact, 1e-5)


def test_secf_removes_the_bias_of_ula():
    """With this step ULA overshoots into the long left tail of each coordinate."""
    kernel = ULA(potential_fn=skewed_potential, step_size=0.7)
    mcmc = sample(kernel, draws=1000, warmup=20, initial_params={"x": double(0.3, 1.0)})
    result = estimate(lambda s: s["x"][:, 1], mcmc, SECF(whiten=True))
    exact = targets.skewed_mean(2)[1]
    bias = (result.mc_mean - exact).abs()
    assert bias > 4 * result.mc_mcse
    assert (result.mean - exact).abs() < bias / 1000

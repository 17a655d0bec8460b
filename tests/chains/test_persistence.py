"""`refine` of its own result keeps the trace, and follows whatever has changed."""

import warnings

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch

import torchsecf as secf

pytestmark = pytest.mark.filterwarnings("error::torchsecf.SteinWarning")


class Counts:
    def __init__(self):
        self.totals, self.rate, self.limit, self.calls = torch.tensor([3.0, 11.0, 6.0]).double(), 1.0, 50.0, 0
        self.shape, self.array = torch.tensor(2.0).double(), np.ones(3)

    def __call__(self):
        self.calls += 1
        with pyro.plate("groups", 3):
            rate = pyro.sample("rate", dist.Gamma(self.shape, self.rate))
            pyro.deterministic("capped", rate.clamp_max(self.limit), 0)
            pyro.deterministic("scaled", rate * self.shape, 0)
            pyro.sample("total", dist.Poisson(rate * torch.from_numpy(self.array)), obs=self.totals)

    def check(self, draws):
        rate = draws.sites["rate"]
        exact = self.shape + self.totals - (self.rate + torch.from_numpy(self.array)) * rate
        torch.testing.assert_close(draws.scores, exact)
        torch.testing.assert_close(draws.sites["capped"], rate.clamp_max(self.limit))
        torch.testing.assert_close(draws.sites["scaled"], rate * self.shape)


CHANGES = {
    "in place": lambda m: m.shape.add_(0.01),
    "through data": lambda m: m.totals.data.add_(1),
    "new data": lambda m: setattr(m.shape, "data", m.shape + 0.01),
    "new tensor": lambda m: setattr(m, "shape", m.shape + 0.01),
    "number": lambda m: setattr(m, "rate", m.rate + 1e-3),
    "threshold": lambda m: setattr(m, "limit", m.limit / 2),
    "array": lambda m: np.add(m.array, 0.01, out=m.array),
}


@pytest.mark.parametrize("change", CHANGES)
def test_every_kind_of_change_is_followed(change):
    draws = secf.sample(model := Counts(), precision=0.1, chains=37)
    for _ in range(3):
        CHANGES[change](model)
        model.check(draws := secf.refine(draws, steps=23))


def test_a_moving_parameter_costs_one_run_of_the_model_and_no_warm_up():
    model = Counts()
    model.shape.requires_grad_()
    draws = secf.sample(model, precision=0.1, chains=37, differentiable=True)
    for _ in range(5):
        model.shape.data, model.calls = model.shape.data.add_(0.05), 0
        model.check(draws := secf.refine(draws, steps=23))
        assert model.calls == 1
        assert len(draws.samples) >= 4 * 37


def test_chains_retune_as_the_posterior_narrows():
    scale = torch.tensor(1.0)
    draws = secf.sample(lambda: pyro.sample("x", dist.Gumbel(torch.zeros(5), scale).to_event(1)), chains=201)
    for _ in range(40):
        scale *= 0.93
        with warnings.catch_warnings():
            # Chains lag behind a posterior that moves this fast, and may say so.
            warnings.filterwarnings("ignore", "The draws break Stein's identity")
            draws = secf.refine(draws, steps=29)
    chains = draws.get_samples(group_by_chain=True)["x"]
    assert chains.diff(dim=1).any(2).double().mean() > 0.6
    assert float(chains.std() / scale) == pytest.approx(torch.pi / 6**0.5, rel=0.1)


@pytest.mark.slow
def test_compiled_code_is_kept_and_follows_a_parameter(monkeypatch):
    model = Counts()
    model.shape.requires_grad_()
    draws = secf.sample(model, precision=0.1, chains=37, compile=True, differentiable=True)
    monkeypatch.setattr(torch, "compile", None)
    for _ in range(30):
        model.shape.data.add_(0.2)
        model.check(draws := secf.refine(draws, steps=23, compile=True))
    # A stale gradient would leave the draws right, and the moves rejected.
    assert draws.get_samples(group_by_chain=True)["rate"].diff(dim=1).any(2).double().mean() > 0.7

"""Empirical Bayes: fit the prior of a hierarchical model by maximising its evidence, beside SVI.

Each group's counts are Poisson with a gamma rate, so the evidence has a closed form to compare with. The
chains persist from one step to the next, and follow the prior as it moves.

Run it with `python -m examples.empirical_bayes`.
"""

import argparse
import time

import pyro
import pyro.distributions as dist
import torch
from pyro.infer import SVI, Trace_ELBO
from pyro.infer.autoguide import AutoNormal
from torch import Tensor

import torchsecf as secf

# Failures of ten pumps, and their thousands of hours at work (Gaver and O'Muircheartaigh, 1987).
FAILURES = torch.tensor([5, 1, 5, 14, 3, 19, 1, 1, 4, 22], dtype=torch.float64)
HOURS = torch.tensor([94.3, 15.7, 62.9, 126, 5.24, 31.4, 1.05, 1.05, 2.1, 10.5], dtype=torch.float64)
START = torch.tensor([1.0, 1.0], dtype=torch.float64)  # the logarithms of the prior's shape and rate
FIRST_STEP = 0.5


def model(log_prior: Tensor) -> None:
    with pyro.plate("pumps", len(HOURS)):
        rate = pyro.sample("rate", dist.Gamma(*log_prior.exp()))
        pyro.sample("failures", dist.Poisson(rate * HOURS), obs=FAILURES)


def by_chains(steps: int) -> Tensor:
    log_prior = START.clone().requires_grad_()
    optimiser = torch.optim.Rprop([log_prior], FIRST_STEP, maximize=True)
    draws = secf.sample(model, log_prior, precision=0.05, differentiable=True, progress=False)
    for _ in range(steps):
        optimiser.zero_grad()
        secf.log_evidence(draws).mean.backward()
        optimiser.step()
        draws = secf.refine(draws, steps=20)
    return log_prior.detach()


def by_svi(steps: int) -> Tensor:
    def trained() -> None:
        model(pyro.param("log_prior", START.clone()))

    pyro.set_rng_seed(0)
    with pyro.get_param_store().scope():
        optimiser = pyro.optim.ClippedAdam({"lr": 0.05, "lrd": 0.01 ** (1 / steps)})
        svi = SVI(trained, AutoNormal(trained), optimiser, Trace_ELBO())
        for _ in range(steps):
            svi.step()
        return pyro.param("log_prior").detach()


def exact() -> Tensor:
    """The maximiser of the negative binomial likelihood."""
    log_prior = START.clone().requires_grad_()
    optimiser = torch.optim.LBFGS([log_prior], max_iter=100, line_search_fn="strong_wolfe")

    def loss() -> Tensor:
        optimiser.zero_grad()
        shape, rate = log_prior.exp()
        (value := -dist.GammaPoisson(shape, rate / HOURS).log_prob(FAILURES).sum()).backward()
        return value

    optimiser.step(loss)
    return log_prior.detach()


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="fewer steps of SVI")
    fits = {"chains": (by_chains, 30), "SVI": (by_svi, 300 if parser.parse_args(arguments).quick else 3000)}
    best = exact()
    print(f"{'':8}{'shape':>9}{'rate':>9}{'error':>9}{'seconds':>9}")
    print(f"{'exact':8}{best[0].exp():9.4f}{best[1].exp():9.4f}")
    for name, (fit, steps) in fits.items():
        began = time.process_time()
        found = fit(steps)
        seconds, error = time.process_time() - began, (found - best).abs().max()
        print(f"{name:8}{found[0].exp():9.4f}{found[1].exp():9.4f}{error:9.1e}{seconds:9.1f}")


if __name__ == "__main__":
    main()

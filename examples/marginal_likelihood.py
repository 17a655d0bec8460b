"""Maximum marginal likelihood from MCMC draws, for Poisson counts with Gaussian random effects z.

By Fisher's identity the gradient of log p(y | θ) is the posterior expectation of the gradient of
log p(y, z | θ). So hold the draws fixed, estimate that expectation, and call `backward`.

Run it with `python -m examples.marginal_likelihood`.
"""

import argparse
from functools import partial

import pyro
import torch
from pyro.infer import MCMC
from torch import Tensor

import torchsecf as secf

COUNTS = torch.tensor([2.0, 5.0, 9.0, 14.0, 21.0, 48.0], dtype=torch.float64)
START = torch.tensor([2.0, 0.0], dtype=torch.float64)  # θ: the effects' mean, then their log scale
RATE = 0.08


def log_terms(z: Tensor, theta: Tensor) -> Tensor:
    """Each group's share of log p(y, z | θ), up to a constant, for `z` (..., groups)."""
    return COUNTS * z - z.exp() - ((z - theta[0]) / theta[1].exp()).square() / 2 - theta[1]


def potential(theta: Tensor, sites: dict[str, Tensor]) -> Tensor:
    return -log_terms(sites["z"], theta).sum(-1)


def fit(method: torch.nn.Module, steps: int, count: int) -> Tensor:
    """θ after `steps` of gradient ascent, each on `count` new draws."""
    pyro.set_rng_seed(0)
    theta, z = START.clone().requires_grad_(), COUNTS.log()
    optimiser = torch.optim.SGD([theta], RATE, maximize=True)
    for _ in range(steps):
        sampler = secf.MALA(
            potential_fn=partial(potential, theta.detach().clone()),
            preconditioner=torch.diag(1 / (COUNTS + 1)),
            step_size=0.9,
            adapt_step_size=False,
            adapt_mass_matrix=False,
        )
        mcmc = MCMC(sampler, count, warmup_steps=10, initial_params={"z": z}, disable_progbar=True)
        mcmc.run()
        draws = secf.from_pyro(mcmc)
        optimiser.zero_grad()
        secf.estimate(
            log_terms(draws.samples, theta).sum(-1), draws, method, diagnostics=False
        ).mean.backward()
        optimiser.step()
        z = draws.samples[-1]
    return theta.detach()


def exact() -> Tensor:
    """The maximiser. The groups are independent given θ, so a grid integrates each one."""
    theta, grid = START.clone().requires_grad_(), torch.linspace(-6, 6, 601, dtype=torch.float64)[:, None]
    for _ in range(100):
        (slope,) = torch.autograd.grad(log_terms(grid, theta).logsumexp(0).sum(), theta)
        theta = theta + RATE * slope
    return theta.detach()


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="fewer steps and draws")
    steps, count = (12, 150) if parser.parse_args(arguments).quick else (20, 400)
    kernel = secf.RQSteinKernel(lengthscale=6.0, stein_order=1).requires_grad_(False)
    methods = {"plain": secf.MC(), "SECF": secf.SECF(2, kernel, whiten=True, nugget=1e-10)}
    best = exact()
    print(f"{'':8}{'mean':>10}{'log scale':>11}{'error':>10}\n{'exact':8}{best[0]:10.5f}{best[1]:11.5f}")
    for name, method in methods.items():
        theta = fit(method, steps, count)
        print(f"{name:8}{theta[0]:10.5f}{theta[1]:11.5f}{(theta - best).norm():10.1e}")


if __name__ == "__main__":
    main()

"""The integrals of the experiments, each with its source of draws."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from pyro.infer import MCMC
from torch import Tensor

import torchsecf as secf

from . import reference
from .posteriors import POSTERIORS

WARMUP = 200


class Case(NamedTuple):
    """Integrands `(n, d)` to `(n, k)`, their `truth` `(k,)`, and a way to get n draws from the global RNG.

    A chain takes `warmup` steps before the draws that it keeps.
    """

    name: str
    integrand: Callable[[Tensor], Tensor]
    truth: Tensor
    sample: Callable[[int], secf.Draws]
    warmup: int = 0


def gaussian(d: int) -> Case:
    """Independent standard normal draws, and an integrand on which no method is exact."""

    def integrand(x: Tensor) -> Tensor:
        a, b, c = x[:, :3].split(1, 1)
        return 1 + b + 0.1 * a * b * c + a.sin() * (-((b * c) ** 2)).exp()

    def sample(n: int) -> secf.Draws:
        x = torch.randn(n, d, dtype=torch.float64)
        return secf.Draws(x, -x)

    return Case(f"gaussian-{d}", integrand, torch.ones(1, dtype=torch.float64), sample)


def langevin(name: str, sampler: str) -> Case:
    """A posterior under "MALA" or "ULA", at the paper's step size, preconditioned by its covariance."""
    posterior, known = POSTERIORS[name], reference.load(name)

    def sample(n: int) -> secf.Draws:
        kernel = getattr(secf, sampler)(
            potential_fn=lambda sites: -posterior.log_prob(sites["x"]),
            step_size=posterior.step_sizes[sampler],
            adapt_step_size=False,
            preconditioner=known["covariance"],
        )
        mcmc = MCMC(kernel, n, WARMUP, initial_params={"x": known["mean"]}, disable_progbar=True)
        mcmc.run()
        return secf.from_pyro(mcmc)

    return Case(f"{name}-{sampler}", posterior.integrand, known["truth"], sample, WARMUP)

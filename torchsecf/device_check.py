"""Every method on a device, checked against the CPU and timed beside it."""

import copy
import time
from collections.abc import Callable, Iterator
from functools import partial
from typing import NamedTuple

import pyro
import torch
from pyro.distributions import Normal
from torch import Tensor

from .draws import Draws
from .elbo import SteinELBO
from .errors import collected
from .estimation import estimate
from .kernels import RQSteinKernel
from .methods import ASECF, CF, MC, SECF, ZV, Auto, AutoZV, Method
from .quantiles import quantile
from .sampling import refine
from .thinning import ksd

#: A device agrees if it is within this share of the plain average's standard error.
TOLERANCE = 0.05
_DIMENSION = 6

Job = Callable[[Draws], Tensor]


class Check(NamedTuple):
    """One job. `difference` is in the plain average's standard errors, and NaN if `failure` says why."""

    name: str
    draws: int
    cpu_seconds: float
    seconds: float
    difference: float
    failure: str = ""


def first_gpu() -> torch.device | None:
    """A CUDA or Apple GPU, if torch can see one."""
    kinds = {"cuda": torch.cuda.is_available(), "mps": torch.backends.mps.is_available()}
    return next((torch.device(kind) for kind, present in kinds.items() if present), None)


def checks(device: torch.device, n: int) -> Iterator[Check]:
    """Run each job on the CPU and on `device`. Exact solves get n draws, and the linear-time ones more."""
    kernel = RQSteinKernel(lengthscale=1.0).requires_grad_(False)
    jobs: dict[str, tuple[int, Job]] = {
        "MC": (25 * n, partial(_mean, MC(), True)),
        "ZV(2)": (25 * n, partial(_mean, ZV(2), True)),
        "AutoZV": (n // 4, partial(_mean, AutoZV(), True)),
        "CF": (n, partial(_mean, CF(kernel), True)),
        "SECF": (n, partial(_mean, SECF(1, kernel), True)),
        "SECF, no diagnostics": (n, partial(_mean, SECF(1, kernel), False)),
        "SECF, gradient": (n // 4, partial(_gradient, SECF(1, kernel))),
        "ASECF": (25 * n, partial(_mean, ASECF(1, kernel), True)),
        "ASECF, gradient": (n, partial(_gradient, ASECF(1, kernel))),
        "Auto": (n, partial(_mean, Auto(), True)),
        "quantile": (n, lambda draws: quantile(draws.samples, draws, 0.9, progress=False).mean),
        "refine": (n, _refined),
        "ksd": (n, ksd),
        "SteinELBO": (n // 4, _elbo),
    }
    for name, (count, job) in jobs.items():
        draws = _log_gamma(count)
        expected, cpu_seconds = _timed(job, draws)
        try:
            found, seconds = _timed(job, draws.to(device))
        except Exception as error:  # the other rows are still worth having
            yield Check(name, count, cpu_seconds, torch.nan, torch.nan, f"{type(error).__name__}: {error}")
        else:
            yield Check(name, count, cpu_seconds, seconds, (found - expected).abs().max().item() * count**0.5)


def _log_gamma(n: int) -> Draws:
    """In float32, which every device has. The coordinates' standard deviations are a little under one."""
    uniform = torch.rand(2, n, _DIMENSION, generator=torch.Generator().manual_seed(0), dtype=torch.float32)
    gamma = -(1 - uniform).log().sum(0)
    return Draws(gamma.log(), 2 - gamma)


def _timed(job: Job, draws: Draws) -> tuple[Tensor, float]:
    """The second run's, since the first loads a GPU's libraries. Copying the result waits for the device."""
    with collected():
        job(draws)
        start = time.perf_counter()
        return job(draws).detach().cpu(), time.perf_counter() - start


def _mean(method: Method, diagnostics: bool, draws: Draws) -> Tensor:
    return estimate(torch.sin, draws, method, diagnostics=diagnostics, progress=False).mean


def _gradient(method: Method, draws: Draws) -> Tensor:
    shift, moved = torch.zeros_like(draws.samples[0], requires_grad=True), copy.copy(draws)
    moved.samples = draws.samples + shift
    return torch.autograd.grad(_mean(method, False, moved).sum(), shift)[0]


def _refined(draws: Draws) -> Tensor:
    """Devices differ in their random numbers. So this is an exact mean, or NaN if the chains are doubted."""
    chains = refine(draws, lambda x: (2 * x - x.exp()).sum(1), steps=60, progress=False)
    found = estimate(torch.exp, chains, ZV(1), progress=False)
    assert found.reliable is not None
    return found.mean.where(found.reliable, torch.nan)


def _elbo(draws: Draws) -> Tensor:
    """The gradient for a normal model, which is the same for any particles."""
    loc = torch.zeros_like(draws.samples[0], requires_grad=True)

    def model() -> None:
        centre = pyro.sample("centre", Normal(loc.detach(), 1.0).to_event(1))
        pyro.factor("fit", -(draws.samples - centre[..., None, :]).square().sum(-1).mean(-1))

    def guide() -> None:
        pyro.sample("centre", Normal(loc, 0.5).to_event(1))

    with torch.random.fork_rng([]):
        return torch.autograd.grad(SteinELBO().differentiable_loss(model, guide), loc)[0]

"""Every method on a device, checked against the CPU or known means, and timed beside the CPU."""

import copy
import time
from collections.abc import Callable, Iterator
from functools import partial
from typing import NamedTuple

import pyro
import torch
from pyro.distributions import Gamma, Normal
from torch import Tensor

from .draws import Draws
from .draws.sites import Sites
from .elbo import SteinELBO
from .errors import collected
from .estimation import estimate
from .kernels import RQSteinKernel
from .methods import ASECF, CF, MC, SECF, ZV, Auto, AutoZV, Method
from .quantiles import quantile
from .report import summary
from .sampling import refine, sample
from .thinning import ksd

#: A device agrees with the CPU if it is within this share of the plain average's standard error.
TOLERANCE = 0.05
#: Devices differ in their random numbers, so chains must be within so many standard errors of known means.
CHAINS_TOLERANCE = 5.0
_GROUPS = (1.9, -0.4, 0.8, 2.7, 0.1, 1.2, -1.1)
_DIMENSION = 6

Job = Callable[[Draws], Tensor]


class Check(NamedTuple):
    """One job. It passes if its `difference` is within its `tolerance`, and is NaN if `failure` says why."""

    name: str
    draws: int
    cpu_seconds: float
    seconds: float
    difference: float
    failure: str = ""
    tolerance: float = TOLERANCE


def first_gpu() -> torch.device | None:
    """Find a CUDA or Apple GPU, if torch can see one."""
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
    yield _check_chains("refine", partial(_refined, n), device)
    yield _check_chains("sample", partial(_sampled, False), device)
    yield _check_chains("sample, compiled", partial(_sampled, True), device)


def _check_chains(
    name: str, run: Callable[[torch.device], tuple[Draws, Sites]], device: torch.device
) -> Check:
    """Check the draws of `run` against its known means. The time includes the table, and any compiling."""
    seconds = [torch.nan, torch.nan]
    try:
        for i, place in enumerate((torch.device("cpu"), device)):
            with collected() as doubts:
                start = time.perf_counter()
                draws, means = run(place)
                table = summary(draws, progress=False)
                seconds[i] = time.perf_counter() - start
                # Control variates can be exact at any points, so only the plain average shows wrong sampling.
                plain = summary(draws, MC(), progress=False)
    except Exception as error:  # the other rows are still worth having
        return Check(name, 0, seconds[0], seconds[1], torch.nan, f"{type(error).__name__}: {error}")
    rows = [(own[site], mean) for own in (table, plain) for site, mean in means.items()]
    errors = torch.cat([((row["mean"].cpu() - mean) / row["mcse"].cpu()).flatten() for row, mean in rows])
    difference = torch.nan if doubts else errors.abs().max().item()
    cpu, own = seconds
    return Check(name, len(draws.samples), cpu, own, difference, " ".join(doubts), CHAINS_TOLERANCE)


def _log_gamma(n: int) -> Draws:
    """Draw n log-gamma points in float32, which every device has. Standard deviations are just under one."""
    uniform = torch.rand(2, n, _DIMENSION, generator=torch.Generator().manual_seed(0), dtype=torch.float32)
    gamma = -(1 - uniform).log().sum(0)
    return Draws(gamma.log(), 2 - gamma)


def _timed(job: Job, draws: Draws) -> tuple[Tensor, float]:
    """Time a second run, since the first loads a GPU's libraries. Copying the result waits for the device."""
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


def _refined(n: int, device: torch.device) -> tuple[Draws, Sites]:
    start = _log_gamma(n).to(device)
    draws = refine(start, lambda x: (2 * x - x.exp()).sum(1), sites=lambda x: {"y": x.exp()}, progress=False)
    return draws, {"y": torch.tensor(2.0, device="cpu")}


def _sampled(compile: bool, device: torch.device) -> tuple[Draws, Sites]:
    """Sample a centred hierarchy, which is conjugate since one precision scales all three of its levels."""

    def model(y: Tensor) -> None:
        scale = pyro.sample("precision", Gamma(y.new_tensor(5.0), 4.0)).rsqrt()
        centre = pyro.sample("centre", Normal(0.0, scale))
        with pyro.plate("groups", len(y)):
            pyro.sample("y", Normal(pyro.sample("effect", Normal(centre, scale)), scale), obs=y)

    y = torch.tensor(_GROUPS, dtype=torch.float32, device="cpu")
    centre = y.sum() / (len(y) + 2)
    precision = (5 + len(y) / 2) / (4 + y @ (y - centre) / 4)
    means = {"precision": precision, "centre": centre, "effect": (centre + y) / 2}
    return sample(model, y.to(device), compile=compile, progress=False), means


def _elbo(draws: Draws) -> Tensor:
    """Compute the ELBO's gradient for a normal model, which is the same for any particles."""
    loc = torch.zeros_like(draws.samples[0], requires_grad=True)

    def model() -> None:
        centre = pyro.sample("centre", Normal(loc.detach(), 1.0).to_event(1))
        pyro.factor("fit", -(draws.samples - centre[..., None, :]).square().sum(-1).mean(-1))

    def guide() -> None:
        pyro.sample("centre", Normal(loc, 0.5).to_event(1))

    with torch.random.fork_rng([]):
        return torch.autograd.grad(SteinELBO().differentiable_loss(model, guide), loc)[0]

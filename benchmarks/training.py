"""Many small problems in a training loop: a batch against the loop over it, and memory over many steps."""

from functools import partial

import torch
from torch import Tensor

import torchsecf as secf

from .measure import in_new_process, peak_bytes, print_table, seconds, skewed_problem

BATCH, N, D = 256, 32, 5


def problems(device: torch.device) -> tuple[Tensor, Tensor]:
    """Points and scores, each (BATCH, N, D)."""
    x, u, _ = skewed_problem(BATCH * N, device)
    return x[:, :D].reshape(BATCH, N, D), u[:, :D].reshape(BATCH, N, D)


def step(method: torch.nn.Module, x: Tensor, u: Tensor, through_draws: bool = True) -> None:
    """Forward and backward, into the integrand, the kernel and, if `through_draws`, the points and scores."""
    x, u = x.detach().requires_grad_(), u.detach().requires_grad_()
    draws = secf.Draws(x, u) if through_draws else secf.Draws(x.detach(), u.detach())
    secf.estimate(x.sigmoid().sum(-1), draws, method, diagnostics=False).mean.sum().backward()


def loop(method: torch.nn.Module, x: Tensor, u: Tensor, through_draws: bool) -> None:
    for points, scores in zip(x, u, strict=True):
        step(method, points, scores, through_draws)


def kernel(device: torch.device) -> secf.SteinKernel:
    return secf.RQSteinKernel(lengthscale=2.0).to(device)


def peaks(device: torch.device) -> list[float]:
    """The peak of memory in MB after 100, 500 and 1,000 steps on 32 of the problems."""
    method, (x, u), found = secf.SECF(1, kernel(device)), problems(device), []
    for count in range(1, 1001):
        step(method, x[:32], u[:32])
        if count in (100, 500, 1000):
            found.append(peak_bytes(device) / 1e6)
    return found


def run(device: torch.device) -> None:
    x, u = problems(device)
    rows = []
    for name, method, through_draws in (
        ("SECF(1)", secf.SECF(1, kernel(device)), True),
        ("SECF(2)", secf.SECF(2, kernel(device)), True),
        ("SECF(1), integrand only", secf.SECF(1, kernel(device).requires_grad_(False)), False),
        ("ASECF(1)", secf.ASECF(1, kernel(device)), True),
        ("ZV(1)", secf.ZV(1), True),
    ):
        together = seconds(partial(step, method, x, u, through_draws), device, 10)
        looped = seconds(partial(loop, method, x, u, through_draws), device, 2)
        rows.append((name, 1000 * together, 1000 * looped, looped / together, 1000 * looped / BATCH))
    title = f"Forward and backward at B = {BATCH}, n = {N}, d = {D}, with a given kernel and no diagnostics."
    print_table(title, ["method", "batch, ms", "loop, ms", "speed-up", "one problem, ms"], rows)
    print_table(
        "Peak memory in MB of SECF(1) at B = 32.",
        ["100 steps", "500", "1,000"],
        [in_new_process(peaks, device)],
    )

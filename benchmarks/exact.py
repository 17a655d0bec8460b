"""Exact SECF and its kernel matrices, against one Cholesky factorisation of the same size."""

from functools import partial

import torch

import torchsecf as secf
from torchsecf.kernels.binding import bind

from . import zvcv
from .measure import cholesky_seconds, in_new_process, peak_bytes, print_table, seconds, skewed_problem

N = 4000


def peak_matrices(device: torch.device) -> float:
    """How much one solve raises the peak of memory, in n × n matrices."""
    x, u, values = skewed_problem(N, device)
    method = secf.SECF(1, secf.RQSteinKernel(lengthscale=1.0))
    secf.estimate(values[:300], secf.Draws(x[:300], u[:300]), method, diagnostics=False)
    before = peak_bytes(device)
    secf.estimate(values, secf.Draws(x, u), method, diagnostics=False)
    return (peak_bytes(device) - before) / (8 * N**2)


def run(device: torch.device) -> None:
    x, u, values = skewed_problem(N, device)
    floor, draws = cholesky_seconds(device, N), secf.Draws(x, u)
    rows = []
    for name, method, call, repeats in (
        ("given kernel", secf.SECF(1, secf.RQSteinKernel(lengthscale=1.0)), zvcv.GIVEN, 5),
        ("cross-validated", secf.SECF(1), zvcv.CROSS_VALIDATED, 2),
    ):
        work = partial(secf.estimate, values, draws, method, diagnostics=False, progress=False)
        ours, theirs = seconds(work, device, repeats), zvcv.seconds(call, x, u, values)
        rows.append((name, ours, ours / floor, theirs and theirs / floor, theirs and theirs / ours))
    title = f"SECF at n = {N:,}, d = 11, 11 integrands, no diagnostics. One Cholesky takes {floor:.3f} s."
    print_table(title, ["lengthscale", "seconds", "Choleskys", "ZVCV, Choleskys", "speed-up"], rows)
    print(
        f"\nPeak memory with a given kernel: {in_new_process(peak_matrices, device):.2f} matrices of n × n."
    )

    rows, x, u = [], x[None], u[None]
    for kernel in (secf.RBFSteinKernel, secf.RQSteinKernel, secf.MaternSteinKernel):
        grams = (bind(kernel(stein_order=order, lengthscale=1.0), x) for order in (1, 2))
        rows.append((kernel.__name__, *(seconds(partial(g.lower, x, u), device, 7) / floor for g in grams)))
    print_table("The kernel matrix alone, in Choleskys.", ["kernel", "first order", "second order"], rows)

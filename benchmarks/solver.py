"""What ASECF's preconditioner saves, and whether pivoting would choose better landmarks."""

from unittest import mock

import torch
from torch import Tensor

import torchsecf as secf
from torchsecf.kernels.binding import bind
from torchsecf.linalg.cg import conjugate_gradients

from .measure import DIMENSION, SHAPES, print_table, skewed_problem

LIMIT = 5000
KERNELS = {
    "second order, lengthscale 1": secf.RQSteinKernel(lengthscale=1.0),
    "first order, lengthscale 10": secf.RQSteinKernel(lengthscale=10.0, stein_order=1),
}


def dense_iterations(kernel: secf.SteinKernel, x: Tensor, u: Tensor, values: Tensor, n0: int) -> list[object]:
    """CG on the paper's normal equations, with no preconditioner and then with its two blocks."""
    block = bind(kernel, x[None]).cross(x[None], u[None], x[None, :n0], u[None, :n0])[0]
    columns = torch.cat([u, torch.ones_like(u[:, :1])], 1)
    constraint = torch.nn.functional.pad(columns[:n0].T, (0, columns.shape[1]))
    tall = torch.cat([torch.cat([block, columns], 1), constraint])
    parts = torch.cat([(len(x) / n0) ** 0.5 * block[:n0], columns[:n0].T]), columns
    factor = torch.block_diag(*(torch.linalg.qr(part, mode="r")[1] for part in parts))
    counts: list[object] = []
    for matrix in (tall, torch.linalg.solve_triangular(factor, tall, upper=True, left=False)):
        rhs = matrix[: len(x)].T @ (values - values.mean(0))
        count = int(conjugate_gradients((matrix.T @ matrix).matmul, rhs, 1e-5, LIMIT).iterations.max())
        counts.append(count if count < LIMIT else f"over {LIMIT:,}")
    return counts


def pivots(kernel: secf.SteinKernel, x: Tensor, u: Tensor, count: int, seed: int) -> list[int]:
    """Landmarks by randomly pivoted Cholesky."""
    gram, x, u = bind(kernel, x[None]), x[None], u[None]
    left, rows = gram.diagonal(x, u)[0], x.new_zeros(count, x.shape[1])
    generator, chosen = torch.Generator(x.device).manual_seed(seed), []
    for i in range(count):
        chosen.append(j := int(torch.multinomial(left, 1, generator=generator)))
        column = gram.cross(x, u, x[:, j, None], u[:, j, None])[0, :, 0] - rows[:i, j] @ rows[:i]
        rows[i] = column / column[j].sqrt()
        left = (left - rows[i].square()).clamp_min(0)
    return chosen


@torch.no_grad()
def run(device: torch.device) -> None:
    x, u, values = skewed_problem(20_000, device)
    rows = []
    for name, kernel in KERNELS.items():
        method, ours = secf.ASECF(1, kernel, landmarks=range(300)), []
        for one_pass in (False, True):
            with mock.patch("torchsecf.solvers.nystrom.prefers_one_pass", return_value=one_pass):
                result = secf.estimate(values, secf.Draws(x, u), method, diagnostics=False, progress=False)
            ours.append(int(torch.tensor(result.info["iterations"]).max()))
        rows.append((name, *dense_iterations(kernel, x, u, values, 300), *ours))
    header = ["RQ kernel", "none", "two blocks", "and the sketch", "and the one-pass factor"]
    print_table("CG iterations by preconditioner: 20,000 draws, 300 landmarks, tol = 1e-5.", header, rows)

    rows, truth = [], SHAPES.digamma().to(device)
    for name, kernel in KERNELS.items():
        errors = truth.new_zeros(2, DIMENSION)
        for seed in range(40):
            x, u, _ = skewed_problem(4000, device, seed)
            for error, landmarks in zip(errors, (64, pivots(kernel, x, u, 64, seed)), strict=True):
                method = secf.ASECF(1, kernel, landmarks=landmarks)
                error += (secf.estimate(x, secf.Draws(x, u), method, diagnostics=False).mean - truth).square()
        rows.append((name, (errors[1] / errors[0]).log().mean().exp().item()))
    title = "Mean squared error with pivoted landmarks, over that with uniform ones: 40 runs of 4,000 draws."
    print_table(title, ["RQ kernel", "ratio"], rows)

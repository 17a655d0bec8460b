"""What ASECF's preconditioner saves."""

import torch
from torch import Tensor

import torchsecf as secf
from torchsecf.kernels.binding import bind
from torchsecf.linalg.cg import conjugate_gradients

from .measure import print_table, skewed_problem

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


@torch.no_grad()
def run(device: torch.device) -> None:
    x, u, values = skewed_problem(20_000, device)
    rows = []
    for name, kernel in KERNELS.items():
        method = secf.ASECF(1, kernel, landmarks=range(300))
        result = secf.estimate(values, secf.Draws(x, u), method, diagnostics=False, progress=False)
        ours = int(torch.tensor(result.info["iterations"]).max())
        rows.append((name, *dense_iterations(kernel, x, u, values, 300), ours))
    header = ["RQ kernel", "none", "two blocks", "and the one-pass factor"]
    print_table("CG iterations by preconditioner: 20,000 draws, 300 landmarks, tol = 1e-5.", header, rows)

"""Conjugate gradients, batched over systems and over right-hand sides."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

Operator = Callable[[Tensor], Tensor]


class Solution(NamedTuple):
    """`x` (..., p, k), and for each column (..., k) its iterations and its true relative residual."""

    x: Tensor
    iterations: Tensor
    residual: Tensor


def conjugate_gradients(
    apply: Operator, rhs: Tensor, tol: float, limit: int, precondition: Operator | None = None
) -> Solution:
    """Solve `apply(x) = rhs` (..., p, k) from zero, for a symmetric positive definite operator.

    Each column stops on its own, once its residual is `tol` times its right-hand side, so that its answer
    does not depend on the columns beside it. A `tol` of zero takes `limit` steps, and reads no value.
    """
    size = torch.linalg.vector_norm(rhs, dim=-2, keepdim=True)
    x, direction = torch.zeros_like(rhs), torch.zeros_like(rhs)
    residual = rhs / size.where(size > 0, 1)
    active, previous = size > 0, torch.ones_like(size)
    iterations = torch.zeros_like(size, dtype=torch.long)
    for _ in range(limit):
        if tol and not active.any():
            break
        improved = residual if precondition is None else precondition(residual)
        energy = (residual * improved).sum(-2, keepdim=True)
        direction = (improved + energy / previous * direction).where(active, 0)
        image = apply(direction)
        curvature = (direction * image).sum(-2, keepdim=True)
        active = active & (curvature > 0)
        step = (energy / curvature).where(active, 0)
        x, residual, previous = x + step * direction, residual - step * image, energy
        iterations += active
        active = active & (torch.linalg.vector_norm(residual, dim=-2, keepdim=True) > tol)
    x = x * size
    # The running residual keeps shrinking after rounding has stopped the true one.
    true = torch.linalg.vector_norm(rhs - apply(x), dim=-2, keepdim=True) / size.where(size > 0, 1)
    return Solution(x, iterations[..., 0, :], true[..., 0, :])

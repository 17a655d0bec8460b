"""The root X = V√ΛV' of a positive definite A = VΛV'. Its differential solves X dX + dX X = dA."""

from typing import Any

import torch
from torch import Tensor
from torch.autograd.function import once_differentiable

_LEAST_EIGENVALUE = 1e-16  # relative to the largest: float64 resolves nothing smaller


def matrix_sqrt(matrix: Tensor) -> Tensor:
    """The symmetric root of `matrix` (..., d, d). Its gradient stays finite at equal eigenvalues."""
    return _Root.apply(matrix)  # type: ignore[no-any-return, no-untyped-call]


class _Root(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, matrix: Tensor) -> Tensor:
        values, vectors = torch.linalg.eigh(matrix)
        roots = torch.maximum(values, _LEAST_EIGENVALUE * values[..., -1:]).sqrt()[..., None, :]
        ctx.save_for_backward(roots, vectors)
        return (vectors * roots) @ vectors.mT  # type: ignore[no-any-return]

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, grad: Tensor) -> Tensor:
        roots, vectors = ctx.saved_tensors
        rotated = vectors.mT @ grad @ vectors / (roots + roots.mT)
        return vectors @ rotated @ vectors.mT  # type: ignore[no-any-return]

"""The root X = V√ΛV' of a positive definite A = VΛV'. Its differential solves X dX + dX X = dA."""

import torch
from torch import Tensor

from .implicit import Term, with_gradient

_LEAST_EIGENVALUE = 1e-16  # relative to the largest: float64 resolves nothing smaller


def matrix_sqrt(matrix: Tensor) -> Tensor:
    """Take the symmetric root of `matrix` (..., d, d). Its gradient stays finite at equal eigenvalues."""
    with torch.no_grad():
        values, vectors = torch.linalg.eigh(matrix)
        roots = torch.maximum(values, _LEAST_EIGENVALUE * values[..., -1:]).sqrt()[..., None, :]

    def surrogate(grad: Tensor) -> Term:
        slope = vectors @ (vectors.mT @ grad @ vectors / (roots + roots.mT)) @ vectors.mT
        return lambda rows, own: (own * slope).sum()

    return with_gradient(lambda: (vectors * roots) @ vectors.mT, surrogate, [], [matrix], [slice(None)])

"""Cholesky factors of matrices that rounding may have left indefinite."""

import torch
from torch import Tensor

_JITTERS = tuple(10.0**power for power in range(-14, 1))
# A smaller squared pivot, relative to its diagonal entry, is rounding error that happened to be positive.
_LEAST_PIVOT = 2e-15
_SMALL = 256


def jittered_cholesky(matrix: Tensor, scale: Tensor | None = None) -> tuple[Tensor, Tensor]:
    """The lower factor of each of `matrix` (..., n, n), and the relative jitter (...) that it needed.

    Only the lower triangle is read. Each matrix gets the smallest power of ten that works, times `scale`
    (..., n), by default its own diagonal. The jitter is added to `matrix` in place.
    """
    diagonal = matrix.diagonal(0, -2, -1)
    scale = diagonal.detach().clone() if scale is None else scale
    jitter = scale.new_zeros(scale.shape[:-1])
    for level in _JITTERS:
        factor, status = torch.linalg.cholesky_ex(matrix)
        pivots = factor.detach().diagonal(0, -2, -1)
        good = (status == 0) & (pivots.square() > _LEAST_PIVOT * scale).all(-1)
        if good.all():
            return factor, jitter
        del factor, pivots
        raised = torch.where(good, jitter, level)
        diagonal.add_((raised - jitter)[..., None] * scale)
        jitter = raised
    raise ValueError(
        "The linear system could not be factorised, even with jitter: its entries overflow or vanish in "
        "float64. Rescale the coordinates, or pass whiten=True."
    )


def solve_cholesky(factor: Tensor, rhs: Tensor) -> Tensor:
    """(LL')⁻¹ `rhs` (..., n, k), for the lower `factor` L. torch's cholesky_solve would copy L."""
    half = torch.linalg.solve_triangular(factor, rhs, upper=False)
    return torch.linalg.solve_triangular(factor.mT, half, upper=True)  # type: ignore[no-any-return]


def invert_lower(factor: Tensor) -> Tensor:
    """The inverse of `factor` (..., n, n), by halves: a third of the work of solving against the identity."""
    inverse = torch.zeros_like(factor)

    def fill(block: Tensor, out: Tensor) -> None:
        n = block.shape[-1]
        if n <= _SMALL:
            identity = torch.eye(n, dtype=block.dtype, device=block.device)
            out.copy_(torch.linalg.solve_triangular(block, identity, upper=False))
            return
        half = n // 2
        top, bottom = block[..., :half, :half], block[..., half:, half:]
        corner = torch.linalg.solve_triangular(top, block[..., half:, :half], upper=False, left=False)
        torch.neg(torch.linalg.solve_triangular(bottom, corner, upper=False), out=out[..., half:, :half])
        fill(top, out[..., :half, :half])
        fill(bottom, out[..., half:, half:])

    fill(factor, inverse)
    return inverse

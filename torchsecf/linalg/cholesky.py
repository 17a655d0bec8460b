"""Cholesky factors of matrices that rounding may have left indefinite."""

from collections.abc import Callable, Iterator

import torch
from torch import Tensor
from torch.linalg import solve_triangular

_JITTERS = tuple(10.0**power for power in range(-14, 1))  # from just above rounding error to the diagonal
# A smaller squared pivot, relative to its diagonal entry, is rounding error that happened to be positive.
_LEAST_PIVOT = 2e-15


def jittered_cholesky(
    matrix: Tensor | Callable[[], Tensor], scale: Tensor | None = None
) -> tuple[Tensor, Tensor]:
    """Factorise each of `matrix` (..., n, n), to give its lower factor and the relative jitter (...) needed.

    Only the lower triangle is read. Each matrix gets the smallest power of ten that works, times `scale`
    (..., n), by default its own diagonal. The jitter is added to `matrix` in place. Under no_grad, `matrix`
    may be a function that makes it, laid out by columns; the factor then takes its place in memory.
    """
    work = matrix if isinstance(matrix, Tensor) else matrix()
    with torch.no_grad():
        scale = work.diagonal(0, -2, -1).clone() if scale is None else scale
    jitter = scale.new_zeros(scale.shape[:-1])
    for level in _JITTERS:
        out = None if work is matrix else (work, torch.empty_like(jitter, dtype=torch.int32))
        factor, status = torch.linalg.cholesky_ex(work, out=out)
        good = pivots_exceed(factor, status, _LEAST_PIVOT * scale)
        if good.all():
            return factor, jitter
        del factor, out
        added, jitter = jitter, torch.where(good, jitter, level)
        if not isinstance(matrix, Tensor):
            del work
            work, added = matrix(), torch.zeros_like(added)
        work.diagonal(0, -2, -1).add_((jitter - added)[..., None] * scale)
    raise ValueError(
        "The linear system could not be factorised, even with jitter: its entries overflow or vanish in "
        "float64. Rescale the coordinates, or pass whiten=True."
    )


@torch.no_grad()
def pivots_exceed(factor: Tensor, status: Tensor, least: Tensor | float) -> Tensor:
    """Say whether each `cholesky_ex` (...) succeeded, with squared pivots above `least` (..., n)."""
    return (factor.diagonal(0, -2, -1).square() > least).all(-1) > status


def solve_cholesky(factor: Tensor, rhs: Tensor) -> Tensor:
    """Solve LL'x = `rhs` (..., n, k), for the lower `factor` L. torch's cholesky_solve would copy L."""
    half = solve_triangular(factor, rhs, upper=False)
    return solve_triangular(factor.mT, half, upper=True)  # type: ignore[no-any-return]


def inverse_blocks(factor: Tensor, spans: list[slice]) -> Iterator[Tensor]:
    """Yield the diagonal blocks of (LL')⁻¹ on `spans`, which cover the rows of the lower `factor` L.

    L is (B, n, n). L⁻¹ is made a strip of columns at a time, by forward substitution in blocks.
    """
    ones = torch.ones_like(factor[0, :, 0])
    corners = [solve_triangular(factor[:, s, s], ones[s].diag(), upper=False) for s in spans]
    for first, span in enumerate(spans):
        strip = corners[first]
        for rows, corner in zip(spans[first + 1 :], corners[first + 1 :], strict=True):
            strip = torch.cat([strip, corner @ (factor[:, rows, span.start : rows.start] @ strip).neg_()], 1)
        yield strip.mT @ strip

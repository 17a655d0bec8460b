"""Cholesky factors of matrices that rounding may have left indefinite."""

import itertools
import math
from collections.abc import Callable, Iterator

import torch
from torch import Tensor
from torch.linalg import solve_triangular

from .tiling import split

_JITTERS = tuple(10.0**power for power in range(-14, 1))  # from just above rounding error to the diagonal
# A smaller squared pivot, relative to its diagonal entry, is rounding error that happened to be positive.
_LEAST_PIVOT = 2e-15
_BLOCK = 400  # columns in a strip of L⁻¹: wider ones multiply faster, and skip fewer zeros


def jittered_cholesky(
    matrix: Tensor | Callable[[], Tensor], scale: Tensor | None = None
) -> tuple[Tensor, Tensor]:
    """The lower factor of each of `matrix` (..., n, n), and the relative jitter (...) that it needed.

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
    """(...) whether `cholesky_ex` succeeded, with squared pivots above `least` (..., n)."""
    return (factor.diagonal(0, -2, -1).square() > least).all(-1) > status


def solve_cholesky(factor: Tensor, rhs: Tensor) -> Tensor:
    """(LL')⁻¹ `rhs` (..., n, k), for the lower `factor` L. torch's cholesky_solve would copy L."""
    half = solve_triangular(factor, rhs, upper=False)
    return solve_triangular(factor.mT, half, upper=True)  # type: ignore[no-any-return]


def inverse_blocks(factor: Tensor, spans: list[slice]) -> Iterator[Tensor]:
    """The diagonal blocks of (LL')⁻¹ on `spans`, which cover the rows of the lower `factor` L (B, n, n).

    Only each block's lower triangle is set. L⁻¹ is made a strip at a time, nearly all by matrix products.
    """
    batch, n, _ = factor.shape
    pieces = [split(span, math.ceil(_length(span) / math.ceil(_length(span) / _BLOCK))) for span in spans]
    identity = torch.eye(min(n, _BLOCK), dtype=factor.dtype, device=factor.device)
    inverses = [
        (p, solve_triangular(factor[:, p, p], identity[: _length(p), : _length(p)], upper=False))
        for own in pieces
        for p in own
    ]

    def strip(first: int) -> Tensor:
        (columns, corner), *below = inverses[first:]
        result = factor.new_empty(batch, n - columns.start, _length(columns))
        result[:, : _length(columns)] = corner
        for rows, inverse in below:
            done = rows.start - columns.start
            known = factor[:, rows, columns.start : rows.start] @ result[:, :done]
            result[:, done : done + _length(rows)] = inverse @ known.neg_()
        return result

    numbers = itertools.count()
    for span, own in zip(spans, pieces, strict=True):
        strips = [(slice(p.start - span.start, p.stop - span.start), strip(next(numbers))) for p in own]
        block = factor.new_zeros(batch, _length(span), _length(span))
        for (columns, left), (rows, right) in itertools.combinations_with_replacement(strips, 2):
            block[:, rows, columns] = right.mT @ left[:, rows.start - columns.start :]
        yield block


def _length(span: slice) -> int:
    return int(span.stop - span.start)

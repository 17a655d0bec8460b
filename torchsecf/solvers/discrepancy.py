"""The kernel Stein discrepancy and Stein thinning, neither of which holds K0."""

import math
from functools import partial

import torch
from torch import Tensor

from ..kernels.gram import Gram, with_diagonal
from ..linalg.implicit import with_gradient
from ..linalg.tiling import slab_size, split, tile_size
from ..progress import progress_bar

_FEWEST_ROWS = 16  # in a block of K0, however large the batch: thinner ones are mostly Python overhead
_FEWEST_COLUMN_ROWS = 256  # the same for a piece of one column
_OVERFLOW = "The Stein kernel overflowed. Rescale the draws, or drop those with huge scores."


def discrepancy(gram: Gram, x: Tensor, u: Tensor, weights: Tensor, progress: bool | None) -> Tensor:
    """sqrt(w'K0 w) (B,) for points `x` and scores `u` (B, n, d) and `weights` (B, n), differentiably."""

    def term(grad: Tensor, rows: slice, y: Tensor, v: Tensor, w: Tensor, *parameters: Tensor) -> Tensor:
        part = w[:, None, rows] @ gram.using(parameters).block(y[:, rows], v[:, rows], y, v) @ w[..., None]
        return part[:, 0, 0] @ grad

    make = partial(_quadratic, gram, x, u, weights, progress)
    slabs = split(x.shape[1], max(tile_size(x.device) // x.shape[:2].numel(), _FEWEST_ROWS))
    square = with_gradient(
        make, lambda grad: partial(term, grad), [], [x, u, weights, *gram.parameters], slabs
    )
    value = square.clamp_min(torch.finfo(square.dtype).tiny).sqrt()
    if not value.isfinite().all():
        raise ValueError(_OVERFLOW)
    return value


@torch.no_grad()
def choose(gram: Gram, x: Tensor, u: Tensor, m: int, barred: Tensor | None, progress: bool | None) -> Tensor:
    """Indices (B, m) of rows of `x` and `u` (B, n, d), each the one that leaves the least discrepancy.

    `barred` (B, n) is True for rows that may not be chosen.
    """
    batch, n, d = x.shape
    slabs = split(n, max(tile_size(x.device) // (batch * d), _FEWEST_COLUMN_ROWS))
    # Half of what each row would add to the sum of K0 over the chosen ones.
    cost = torch.cat([gram.diagonal(x[:, rows], u[:, rows]) for rows in slabs], 1) / 2
    if barred is not None:
        cost.masked_fill_(barred, torch.inf)
    chosen = [cost.argmin(1, keepdim=True)]
    with progress_bar(m - 1, "Stein thinning", progress) as advance:
        while len(chosen) < m:
            y, v = (t.take_along_dim(chosen[-1][..., None], 1) for t in (x, u))
            for rows in slabs:
                cost[:, rows] += gram.cross(x[:, rows], u[:, rows], y, v)[..., 0]
            chosen.append(cost.argmin(1, keepdim=True))
            advance(1)
    if cost.isnan().any() or cost.isinf().all(1).any():
        raise ValueError(_OVERFLOW)
    return torch.cat(chosen, 1)


def _quadratic(gram: Gram, x: Tensor, u: Tensor, w: Tensor, progress: bool | None) -> Tensor:
    """w'K0 w from one triangle of square blocks."""
    blocks = split(x.shape[1], max(math.isqrt(slab_size(x.device) // len(x)), _FEWEST_ROWS))
    total = x.new_zeros(len(x))
    with progress_bar(math.comb(len(blocks) + 1, 2), "Stein discrepancy", progress) as advance:
        for first, rows in enumerate(blocks):
            for columns in blocks[first:]:
                block = gram.cross(x[:, rows], u[:, rows], x[:, columns], u[:, columns])
                if rows == columns:
                    with_diagonal(block, gram, x[:, rows], u[:, rows])
                part = w[:, None, rows] @ block @ w[:, columns, None]
                total.add_(part[:, 0, 0], alpha=1 if rows == columns else 2)
                advance(1)
    return total

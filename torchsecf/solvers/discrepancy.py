"""The kernel Stein discrepancy and Stein thinning, neither of which holds K0."""

from functools import partial

import torch
from torch import Tensor

from ..kernels.gram import Gram, graph_slabs, with_diagonal
from ..linalg.implicit import with_gradient
from ..progress import progress_bar

_OVERFLOW = "The Stein kernel overflowed. Rescale the draws, or drop those with huge scores."


def discrepancy(gram: Gram, x: Tensor, u: Tensor, weights: Tensor, progress: bool | None) -> Tensor:
    """Compute sqrt(w'K0 w) (B,) differentiably, for points `x`, scores `u` (B, n, d) and `weights` (B, n)."""

    def term(grad: Tensor, rows: slice, y: Tensor, v: Tensor, w: Tensor, *parameters: Tensor) -> Tensor:
        part = w[:, None, rows] @ gram.using(parameters).block(y[:, rows], v[:, rows], y, v) @ w[..., None]
        return part[:, 0, 0] @ grad

    def make() -> Tensor:
        total = x.new_zeros(len(x))
        with progress_bar(len(slabs), "Stein discrepancy", progress) as advance:
            for rows in slabs:
                # K0 is symmetric, so the columns beyond these rows count twice, and those before not at all.
                own, rest = (x[:, rows], u[:, rows]), slice(rows.start, None)
                block, w = gram.cross(*own, x[:, rest], u[:, rest]), 2 * weights[:, rest, None]
                w[:, : block.shape[1]] /= 2
                total += (weights[:, None, rows] @ with_diagonal(block, gram, *own) @ w)[:, 0, 0]
                advance(1)
        return total

    slabs, inputs = graph_slabs(x, x), [x, u, weights, *gram.parameters]
    square = with_gradient(make, lambda grad: partial(term, grad), [], inputs, slabs)
    value = square.clamp_min(torch.finfo(square.dtype).tiny).sqrt()
    if not value.isfinite().all():
        raise ValueError(_OVERFLOW)
    return value


@torch.no_grad()
def choose(gram: Gram, x: Tensor, u: Tensor, m: int, barred: Tensor | None, progress: bool | None) -> Tensor:
    """Choose indices (B, m) of rows of `x` and `u` (B, n, d), each leaving the least discrepancy in turn.

    `barred` (B, n) is True for rows that may not be chosen.
    """
    # Half of what each row would add to the sum of K0 over the chosen ones.
    cost = gram.diagonal(x, u) / 2
    if barred is not None:
        cost.masked_fill_(barred, torch.inf)
    chosen = [cost.argmin(1, keepdim=True)]
    with progress_bar(m - 1, "Stein thinning", progress) as advance:
        while len(chosen) < m:
            y, v = (t.take_along_dim(chosen[-1][..., None], 1) for t in (x, u))
            cost += gram.cross(x, u, y, v)[..., 0]
            chosen.append(cost.argmin(1, keepdim=True))
            advance(1)
    if cost.isnan().any() or cost.isinf().all(1).any():
        raise ValueError(_OVERFLOW)
    return torch.cat(chosen, 1)

"""The median heuristic for a lengthscale."""

import torch
from torch import Tensor

MOST_POINTS = 1024  # caps the cost; the median of their half a million distances is good to about 1%


@torch.no_grad()
def median_lambda(x: Tensor, mask: Tensor | None = None) -> Tensor:
    """Find the paper's λ (B, 1, 1): the root of half the median squared distance between rows of `x`.

    `x` is (B, n, d), and `mask` (B, n) is False for rows to leave out.
    """
    x = (x - x[:, :1]).detach()
    rows, columns = torch.triu_indices(x.shape[1], x.shape[1], 1, device=x.device)
    squares = torch.cdist(x, x, compute_mode="donot_use_mm_for_euclid_dist")[:, rows, columns].square()
    count = torch.full_like(rows[:1], len(rows)).expand(len(x), 1)
    if mask is not None:
        both = mask[:, rows] & mask[:, columns]
        squares, count = squares.where(both, torch.inf), both.sum(1, keepdim=True)
    # torch's own median along a dimension is refused by CUDA's deterministic mode.
    middle = squares.sort(1).values.gather(1, torch.cat([(count - 1) // 2, count // 2], 1))
    return (middle.mean(1) / 2).sqrt()[:, None, None]

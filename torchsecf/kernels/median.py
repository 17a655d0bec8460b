"""The median heuristic for a lengthscale."""

import torch
from torch import Tensor

MOST_POINTS = 1024  # caps the cost; the median of their half a million distances is good to about 1%


@torch.no_grad()
def median_lambda(x: Tensor, mask: Tensor | None = None) -> Tensor:
    """The paper's λ (B, 1, 1), the root of half the median squared distance between rows of `x` (B, n, d).

    `mask` (B, n) is False for rows to leave out.
    """
    x = x - x[:, :1]
    rows, columns = torch.triu_indices(x.shape[1], x.shape[1], 1, device=x.device)
    squares = torch.cdist(x, x, compute_mode="donot_use_mm_for_euclid_dist")[:, rows, columns].square()
    if mask is not None:
        squares = squares.where(mask[:, rows] & mask[:, columns], torch.nan)
    # torch takes the lower of two middle values; the median is their mean.
    median = (squares.nanmedian(1).values - squares.neg().nanmedian(1).values) / 2
    return (median / 2).sqrt()[:, None, None]

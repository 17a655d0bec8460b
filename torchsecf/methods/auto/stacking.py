"""Weights that combine candidates, from their errors on draws that they were not fitted to."""

import torch
from torch import Tensor

# Added to the correlations. It shares the weight between candidates that the draws cannot tell apart.
_SHRINKAGE = 0.02
_ITERATIONS = 200


def variance(residuals: Tensor, mass: Tensor) -> Tensor:
    """(B, k) the variance of `residuals` (B, m, k) under weights `mass` (B, m)."""
    mass = (mass / mass.sum(1, keepdim=True))[:, None]
    return (mass @ (residuals - mass @ residuals).square())[:, 0]


def stack(residuals: Tensor, mass: Tensor, usable: Tensor) -> Tensor:
    """(B, k, C) non-negative weights that add up to one and minimise the variance of the combination.

    Args:
        residuals: (B, k, C, m) each value less each candidate's control variate. The first has none.
        mass: (B, m) weights of the rows.
        usable: (B, C) False for the candidates to leave out.
    """
    mass = (mass / mass.sum(1, keepdim=True))[:, None, None]
    centred = (residuals - (residuals * mass).sum(-1, keepdim=True)).mul_(mass.sqrt())
    covariance = centred @ centred.mT
    spread = covariance.diagonal(0, -2, -1).sqrt()
    usable = usable[:, None] & spread.isfinite()
    # Nothing improves on the plain average of a constant.
    usable[..., 1:] &= spread[..., :1] > 0
    spread = spread.clamp_min(1e-100).where(usable, torch.inf)
    correlation = (covariance / spread[..., None] / spread[..., None, :]).nan_to_num(0, 0, 0)
    correlation.diagonal(0, -2, -1).fill_(1 + _SHRINKAGE)
    # The variances can be twenty orders of magnitude apart, so solve for weight times spread.
    target = spread.amin(-1, keepdim=True) / spread
    weights = _non_negative(correlation, target) * target
    return weights / weights.sum(-1, keepdim=True)


def _non_negative(matrix: Tensor, target: Tensor) -> Tensor:
    """The v ≥ 0 that minimises v'Mv / 2 - t'v, by accelerated projected gradients."""
    step = 1 / matrix.abs().sum(-1).amax(-1)[..., None, None]
    root = (_SHRINKAGE * step).sqrt()
    inertia, push, matrix = (1 - root) / (1 + root), step * target[..., None], step * matrix
    current = ahead = torch.zeros_like(push)
    for _ in range(_ITERATIONS):
        previous, current = current, (ahead + push - matrix @ ahead).clamp_min_(0)
        ahead = torch.addcmul(current, inertia, current - previous)
    return current[..., 0]

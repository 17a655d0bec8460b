"""Weights that combine candidates, from their errors on draws that they were not fitted to."""

from dataclasses import dataclass

import torch
from torch import Tensor

from ...solvers.solver import Interpolant
from .rows import Rows

PLAIN = "plain average"
# Added to the correlations. It shares the weight between candidates that the draws cannot tell apart.
_SHRINKAGE = 0.1
_ITERATIONS = 100
_SIGMAS = 3.5


@dataclass(frozen=True)
class Outcome:
    """What one candidate gives on m rows.

    Attributes:
        name: How `info` refers to it.
        control: Its control variates at new points, or None if it has none.
        mean: (B, k) its estimate, differentiable.
        held_out: (B, m, k) each value less the control variate that was fitted without its fold.
        moves: (B, folds + 1 or 1, k) how far the estimate moves without each fold, or the outermost draws.
        usable: (B, k) False where it must not be used.
        steady: As in `Recipe`.
    """

    name: str
    control: Interpolant | None
    mean: Tensor
    held_out: Tensor
    moves: Tensor
    usable: Tensor
    steady: bool = False

    @classmethod
    def plain(cls, rows: Rows) -> "Outcome":
        """The plain average's."""
        mean = (rows.mass[:, None] @ rows.values)[:, 0]
        moves = torch.zeros_like(mean[:, None])
        return cls(
            PLAIN, None, mean, rows.values.detach(), moves, torch.ones_like(mean, dtype=torch.bool), True
        )


@torch.no_grad()
def variance(values: Tensor, mass: Tensor) -> Tensor:
    """(B, k) the variance of `values` (B, m, k) under weights `mass` (B, m)."""
    mass = (mass / mass.sum(1, keepdim=True))[:, None]
    return (mass @ (values - mass @ values).square())[:, 0]


def stack(outcomes: list[Outcome], variances: Tensor, mass: Tensor, lumpy: Tensor) -> Tensor:
    """(B, k, C) non-negative weights that add up to one, and minimise the error of the combined estimate.

    Args:
        outcomes: C of them, of which the first is the plain average's.
        variances: (B, k, C) of the average of each one's held-out values.
        mass: (B, m) weights of the rows, which add up to one.
        lumpy: (B,) whether the target may have several modes.
    """
    centred = torch.stack([outcome.held_out.mT for outcome in outcomes], 2)
    crossed = centred @ mass[:, None, :, None]
    centred.sub_(crossed).mul_(mass.sqrt()[:, None, None])
    error = _correlation(centred @ centred.mT) * _outer(variances.sqrt())
    # An estimate that is further from its cross-fitted twin than chance allows is biased.
    means = torch.stack([outcome.mean for outcome in outcomes], -1)
    gap = crossed[..., 0] - means
    error += _outer(gap.sign() * (gap.square() - 2 * variances).clamp_min(0).sqrt())
    usable = torch.stack([outcome.usable for outcome in outcomes], -1)
    # So, on a lumpy target, is one that every steady estimate rules out. Elsewhere it is more likely that
    # the sampler is biased, and that the steady ones follow it.
    own, steady = error.diagonal(0, -2, -1), [i for i, outcome in enumerate(outcomes) if outcome.steady]
    beyond = (means[..., None] - means[..., None, steady]).square() - _SIGMAS**2 * own[..., None, steady]
    own += beyond.where(usable[..., None, steady], torch.inf).amin(-1).clamp_min(0) * lumpy[:, None, None]

    size = own.sqrt()
    usable &= size.isfinite()
    # Nothing improves on the plain average of a constant.
    usable[..., 1:] &= size[..., :1] > 0
    size = size.clamp_min(1e-100).where(usable, torch.inf)
    matrix = _correlation(error) * _outer(usable)
    matrix.diagonal(0, -2, -1).fill_(1 + _SHRINKAGE)
    # The errors can be ten orders of magnitude apart, so solve for each weight times its error.
    target = size.amin(-1, keepdim=True) / size
    weights = _non_negative(matrix, target) * target
    return weights / weights.sum(-1, keepdim=True)


def _outer(vectors: Tensor) -> Tensor:
    return vectors[..., None] * vectors[..., None, :]


def _correlation(covariance: Tensor) -> Tensor:
    return (covariance / _outer(covariance.diagonal(0, -2, -1).sqrt())).nan_to_num(0, 0, 0)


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

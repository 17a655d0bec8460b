"""Weights that combine candidates, from their errors on draws that they were not fitted to."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor
from torch.nn.functional import pad

from ...solvers.solver import Interpolant
from ...uncertainty.autocorrelation import variance_of_mean
from .rows import Rows

PLAIN = "plain average"
# Added to the correlations. It shares the weight between candidates that the draws cannot tell apart.
_SHRINKAGE = 0.1
_ITERATIONS = 60  # the shrinkage bounds the condition number, so this gives the weights to three digits
_STEPS = 100  # runs of consecutive rows: enough to estimate a few autocorrelations, and cheap
_JACKKNIFE = 1 / 3  # in full, it would count a draw far out in a tail a second time, and favour stiff fits
_RULED_OUT = 3.5  # standard errors


@dataclass(frozen=True)
class Outcome:
    """What one candidate gives on m rows.

    Attributes:
        name: How `info` refers to it.
        control: Its control variates at new points, or None if it has none.
        mean: (B, k) its estimate, differentiable.
        held_out: (B, m, k) each value less the control variate that was fitted without its fold.
        moves, beyond: As in `HeldOut`, with a move for each block of the rows.
        usable: (B, k) False where it must not be used.
    """

    name: str
    control: Interpolant | None
    mean: Tensor
    held_out: Tensor
    moves: Tensor
    beyond: Tensor
    usable: Tensor

    @classmethod
    def plain(cls, rows: Rows) -> "Outcome":
        """The plain average's."""
        mean = (rows.mass[:, None] @ rows.values)[:, 0]
        moves = mean.new_zeros(len(mean), len(rows.blocks), mean.shape[1])
        return cls(
            PLAIN,
            None,
            mean,
            rows.values.detach(),
            moves,
            moves[:, 0],
            torch.ones_like(mean, dtype=torch.bool),
        )

    def only(self, usable: Tensor) -> "Outcome":
        """To be used only where `usable` (B, 1 or k) too."""
        return replace(self, usable=self.usable & usable)

    def inflated(self, factor: Tensor | float) -> "Outcome":
        """With held-out errors `factor` (B, 1, 1) times as large."""
        centre = self.mean.detach()[:, None]
        return replace(self, held_out=centre + factor * (self.held_out - centre), moves=factor * self.moves)


@torch.no_grad()
def variance(values: Tensor, mass: Tensor) -> Tensor:
    """(B, k) the variance of `values` (B, m, k) under weights `mass` (B, m)."""
    mass = (mass / mass.sum(1, keepdim=True))[:, None]
    return (mass @ (values - mass @ values).square())[:, 0]


@torch.no_grad()
def stack(outcomes: list[Outcome], mass: Tensor, valley: Tensor) -> Tensor:
    """(B, k, C) non-negative weights that add up to one, and minimise the error of the combined estimate.

    That error has the terms of a standard error. The first of the C `outcomes` is the plain average's, `mass`
    (B, m) weights the rows, and `valley` (B,) is where the target may have several modes.
    """
    steps = torch.stack([_step_sums(outcome.held_out, mass) for outcome in outcomes], -1)
    variances = variance_of_mean(steps.flatten(2)).view_as(steps[:, 0]) * steps.shape[1] ** 2
    # The correlations are those of overlapping batch means, each of two steps.
    sums = pad(steps, (0, 0, 0, 0, 1, 1)).unfold(1, 2, 1).sum(-1).movedim(1, -1)
    error = _correlation(sums @ sums.mT) * _outer(variances.sqrt())
    # An estimate that is further from its cross-fitted twin than chance allows is biased.
    means = torch.stack([outcome.mean for outcome in outcomes], -1)
    gap = torch.stack([(mass[:, None] @ outcome.held_out)[:, 0] for outcome in outcomes], -1) - means
    error += _outer(gap.sign() * (gap.square() - 2 * variances).clamp_min(0).sqrt())
    own = error.diagonal(0, -2, -1)
    own += torch.stack([o.moves.square().sum(1) * _JACKKNIFE + o.beyond.square() for o in outcomes], -1)
    # So, across a valley, is one that the plain average rules out. Elsewhere the sampler may be at fault.
    excess = (means - means[..., :1]).square() - _RULED_OUT**2 * variances[..., :1]
    own += excess.clamp_min(0) * valley[:, None, None]

    size = error.diagonal(0, -2, -1).sqrt()
    usable = torch.stack([outcome.usable for outcome in outcomes], -1) & size.isfinite()
    # Nothing improves on the plain average of a constant.
    usable[..., 1:] &= size[..., :1] > 0
    matrix = _correlation(error) * _outer(usable)
    matrix.diagonal(0, -2, -1).fill_(1 + _SHRINKAGE)
    # The errors can be ten orders of magnitude apart, so solve for each weight times its error.
    size = size.clamp_min(1e-100).where(usable, torch.inf)
    target = size.amin(-1, keepdim=True) / size
    weights = _non_negative(matrix, target) * target
    return weights / weights.sum(-1, keepdim=True)


def _step_sums(series: Tensor, mass: Tensor) -> Tensor:
    """(B, about `_STEPS`, k) what each run of consecutive rows adds to the average of `series` (B, m, k)."""
    step = max(series.shape[1] // _STEPS, 1)
    terms = (series - mass[:, None] @ series).mul_(mass[..., None])
    if extra := -series.shape[1] % step:
        terms = pad(terms, (0, 0, 0, extra))
    return terms.reshape(len(terms), -1, step, terms.shape[2]).sum(2)


def _correlation(covariance: Tensor) -> Tensor:
    return (covariance / _outer(covariance.diagonal(0, -2, -1).sqrt())).nan_to_num(0, 0, 0)


def _outer(vectors: Tensor) -> Tensor:
    return vectors[..., None] * vectors[..., None, :]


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

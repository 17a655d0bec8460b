"""The draws that a fit is made on."""

from dataclasses import dataclass

import torch
from torch import Tensor

from ...draws.problem import Problem
from ...draws.repeats import Distinct, by_chain

_FOLDS = 10
_MOST_FOLDS = 32


@dataclass(frozen=True)
class Rows:
    """m distinct draws of each problem, in contiguous folds.

    Attributes:
        x: (B, m, d) points.
        u: (B, m, d) scores.
        values: (B, m, k) integrands.
        mass: (B, m) the share of the plain average that each row stands for. Zero marks padding.
        folds: Slices of the rows.
    """

    x: Tensor
    u: Tensor
    values: Tensor
    mass: Tensor
    folds: list[slice]

    @property
    def present(self) -> Tensor:
        """(B, m) False for padding."""
        return self.mass > 0

    @property
    def sizes(self) -> Tensor:
        """(B,) how many rows are not padding."""
        return self.present.sum(1)

    def thinned(self, count: int, priority: Tensor, by_fold: bool = True) -> "Rows":
        """At most `count` of the rows, each kept with a chance that follows `priority` (B, m)."""
        folds = self.folds if by_fold else [slice(0, self.mass.shape[1])]
        quota = count // len(folds)
        if all(fold.stop - fold.start <= quota for fold in folds):
            return self
        indices: list[Tensor] = []
        shares, kept = [], []
        for fold in folds:
            index, share = _systematic(priority[:, fold] * self.present[:, fold], quota)
            start = sum(earlier.shape[1] for earlier in indices)
            kept.append(slice(start, start + index.shape[1]))
            indices.append(index + fold.start)
            shares.append(share)
        index = torch.cat(indices, 1)
        x, u, values = (t.take_along_dim(index[..., None], 1) for t in (self.x, self.u, self.values))
        return Rows(x, u, values, self.mass.gather(1, index) * torch.cat(shares, 1), kept)


def distinct_rows(problem: Problem, values: Tensor) -> tuple[Rows, Distinct]:
    """Every distinct draw, with `values` (B, n, k). Each chain makes up a whole number of the folds."""
    distinct = by_chain(problem.distinct, problem.x, problem.chains, _FOLDS, _MOST_FOLDS)
    weights = torch.full_like(values[..., 0], 1 / values.shape[1])
    weights = weights if problem.weights is None else problem.weights
    mass = distinct.total(weights[..., None])[..., 0]
    x, u = distinct.select(problem.x), distinct.select(problem.u)
    return Rows(x, u, distinct.average(values), mass, distinct.folds), distinct


def remoteness(x: Tensor, u: Tensor) -> Tensor:
    """(B, m) a priority that favours the tails, where a fit errs most, from whitened points and scores."""
    return (x.square().mean(-1) + u.square().mean(-1) + 1e-6).pow(1.5)


def _systematic(priority: Tensor, count: int) -> tuple[Tensor, Tensor]:
    """Up to `count` of the columns of `priority` (B, m), and one over each one's chance; zero for padding."""
    count = min(count, priority.shape[1])
    if count == 0:
        return priority.long(), priority
    # The chances are min(1, c priority), with c such that they add up to `count`.
    ordered = priority.sort(1).values
    rest = ordered.cumsum(1)[:, -count:].clamp_min(1e-300)
    factor = (torch.arange(1, count + 1, device=priority.device) / rest).amax(1, keepdim=True)
    chance = (factor * priority).clamp_max(1).where(priority > 0, 0)
    targets = (torch.arange(count, device=priority.device).to(priority) + 0.5).repeat(len(priority), 1)
    index = torch.searchsorted(chance.cumsum(1), targets)
    found, index = index < priority.shape[1], index.clamp_max(priority.shape[1] - 1)
    return index, chance.gather(1, index).reciprocal().where(found, 0)

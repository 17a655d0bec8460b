"""The rows that the default is fitted to: the distinct draws, in F folds of equal length."""

from dataclasses import dataclass

import torch
from torch import Tensor

from ..linalg.columns import running_sum, take_rows
from .problem import Problem, once
from .repeats import Distinct

FOLDS = 10  # a fit to nine tenths of the draws is nearly the whole fit


def by_fold(tensor: Tensor, dim: int = 1) -> Tensor:
    """Split the m rows along `dim` into their folds, as (F, m / F)."""
    return torch.unflatten(tensor, dim, (FOLDS, -1))


@dataclass(frozen=True)
class Rows:
    """m rows of each problem, fold after fold.

    Attributes:
        x, u: (B, m, d) points and scores.
        values: (B, m, k) integrands.
        mass: (B, m) the share of the plain average that each row stands for. Zero marks a copy.
    """

    x: Tensor
    u: Tensor
    values: Tensor
    mass: Tensor

    @property
    def present(self) -> Tensor:
        """(B, m) False for a copy."""
        return self.mass > 0

    @property
    def sizes(self) -> Tensor:
        """(B, 1) how many rows are not copies."""
        return self.present.sum(1, keepdim=True)

    def average(self, values: Tensor) -> Tensor:
        """Take the plain average of `values` (B, m, k), to give (B, k)."""
        return (self.mass[:, None] @ values)[:, 0]

    def problem(self, number: int) -> "Rows":
        """Select one problem of the batch."""
        return Rows(*(t[number, None] for t in vars(self).values()))

    def halves(self) -> "Rows":
        """Split the rows into a batch of 2B problems: the even folds of each, then the odd folds of each."""
        parts = (t.unflatten(1, (FOLDS // 2, 2, -1)).movedim(2, 0) for t in vars(self).values())
        return Rows(*(t.flatten(2, 3).flatten(0, 1) for t in parts))

    def thinned(self, count: int, priority: Tensor, folds: int = 1) -> "Rows":
        """Keep up to `count` rows, equally many from each of `folds`, with chances by `priority` (B, m)."""
        batch, m = self.mass.shape
        if m <= count:
            return self
        index, weight = _systematic((priority * self.present).view(batch * folds, -1), count // folds)
        index = index.view(batch, folds, -1) + torch.arange(0, m, m // folds, device=index.device)[:, None]
        x, u, values = (take_rows(t, index.flatten(1)) for t in (self.x, self.u, self.values))
        return Rows(x, u, values, self.mass.gather(1, index.flatten(1)) * weight.view(batch, -1))


@once
def fold_plan(problem: Problem) -> Distinct:
    """Say where the draws sit among the rows, for every stage of a call."""
    return problem.distinct.in_equal_folds(problem.x.shape[1], FOLDS)


@once
def fold_rows(problem: Problem) -> Rows:
    """Give the rows, with no values."""
    plan, n = fold_plan(problem), problem.x.shape[1]
    mass = torch.full_like(problem.x[..., 0], 1 / n) if problem.weights is None else problem.weights
    x, u = plan.select(problem.x), plan.select(problem.u)
    return Rows(x, u, x[..., :0], plan.total(mass[..., None])[..., 0])


def _systematic(priority: Tensor, count: int) -> tuple[Tensor, Tensor]:
    """Sample `count` columns by `priority` (B, m), with one over each one's chance, or zero for a filler."""
    # The chances are min(1, c priority), with c such that they add up to `count`.
    rest = running_sum(priority.sort(1).values, 1)[:, -count:].clamp_min(1e-300)
    factor = (torch.arange(1, count + 1, device=priority.device) / rest).amax(1, keepdim=True)
    chance = (factor * priority).clamp_max(1).where(priority > 0, 0)
    targets = (torch.arange(count, device=priority.device).to(priority) + 0.5).repeat(len(priority), 1)
    index = torch.searchsorted(running_sum(chance, 1), targets)
    found, index = index < priority.shape[1], index.clamp_max(priority.shape[1] - 1)
    return index, chance.gather(1, index).reciprocal().where(found, 0)

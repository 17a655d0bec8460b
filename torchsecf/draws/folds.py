"""The fold plan: each problem's distinct draws as F contiguous folds of equal length.

Folds are contiguous because neighbouring draws predict each other too well, and are of distinct draws because
a repeat predicts its twin. A fold that is short of draws is filled up with copies that have no mass.
"""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from ..linalg.columns import running_sum, take_rows
from .problem import Problem, once

FOLDS = 10  # a fit to nine tenths of the draws is nearly the whole fit


def by_fold(tensor: Tensor, dim: int = 1) -> Tensor:
    """With the m rows along `dim` as (F, m / F)."""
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
        """(B, k) the plain average of `values` (B, m, k)."""
        return (self.mass[:, None] @ values)[:, 0]

    def problem(self, number: int) -> "Rows":
        """One problem of the batch."""
        return Rows(*(t[number, None] for t in vars(self).values()))

    def halves(self) -> "Rows":
        """A batch of 2B problems: the even folds of each, then the odd folds of each."""
        parts = (t.unflatten(1, (FOLDS // 2, 2, -1)).movedim(2, 0) for t in vars(self).values())
        return Rows(*(t.flatten(2, 3).flatten(0, 1) for t in parts))

    def thinned(self, count: int, priority: Tensor, folds: int = 1) -> "Rows":
        """Up to `count` rows, equally many from each of `folds`, with chances set by `priority` (B, m)."""
        batch, m = self.mass.shape
        if m <= count:
            return self
        index, weight = _systematic((priority * self.present).view(batch * folds, -1), count // folds)
        index = index.view(batch, folds, -1) + torch.arange(0, m, m // folds, device=index.device)[:, None]
        x, u, values = (take_rows(t, index.flatten(1)) for t in (self.x, self.u, self.values))
        return Rows(x, u, values, self.mass.gather(1, index.flatten(1)) * weight.view(batch, -1))


@dataclass(frozen=True)
class Plan:
    """Where the n draws sit among the m rows.

    Attributes:
        layout: The rows, with no values.
        draws: (B, m) the draw in each row; or None if they are the same.
        places: (B, n) the row of each draw; or None likewise.
    """

    layout: Rows
    draws: Tensor | None
    places: Tensor | None

    def rows(self, problem: Problem, values: Tensor) -> Rows:
        """With `values` (B, n, k), which are averaged over repeats since they may be noisy."""
        distinct = problem.distinct
        return replace(self.layout, values=self.select(distinct.expand(distinct.average(values))))

    def select(self, tensor: Tensor) -> Tensor:
        """(B, n, k) to (B, m, k)."""
        return take_rows(tensor, self.draws)

    def expand(self, tensor: Tensor) -> Tensor:
        """(B, m, k) to (B, n, k)."""
        return take_rows(tensor, self.places)


@once
def fold_plan(problem: Problem) -> Plan:
    """The plan that every stage of a call shares."""
    (batch, n, _), distinct, device = problem.x.shape, problem.distinct, problem.x.device
    mass = torch.full_like(problem.x[..., 0], 1 / n) if problem.weights is None else problem.weights
    if distinct.slot is None and n % FOLDS == 0:
        return Plan(Rows(problem.x, problem.u, problem.x[..., :0], mass), None, None)
    numbers = torch.arange(n, device=device).expand(batch, n)
    first = distinct.expand(distinct.select(numbers[..., None]))[..., 0]
    rank = (first == numbers).cumsum(1) - 1
    # Fold f has the distinct draws from f N / F on, spread evenly over its rows.
    edges = torch.arange(FOLDS + 1, device=device) * distinct.sizes[:, None] // FOLDS
    length = -(-distinct.folds[-1].stop // FOLDS)
    offsets = torch.arange(length, device=device) * edges.diff()[..., None] // length
    ranks = (edges[:, :-1, None] + offsets).flatten(1)
    draws, places = torch.searchsorted(rank, ranks), torch.searchsorted(ranks, rank.gather(1, first))
    mass = mass.new_zeros(ranks.shape).scatter_add(1, places, mass)
    x, u = take_rows(problem.x, draws), take_rows(problem.u, draws)
    return Plan(Rows(x, u, x[..., :0], mass), draws, places)


def _systematic(priority: Tensor, count: int) -> tuple[Tensor, Tensor]:
    """`count` columns of `priority` (B, m), and one over each one's chance, or zero for a filler."""
    # The chances are min(1, c priority), with c such that they add up to `count`.
    rest = running_sum(priority.sort(1).values, 1)[:, -count:].clamp_min(1e-300)
    factor = (torch.arange(1, count + 1, device=priority.device) / rest).amax(1, keepdim=True)
    chance = (factor * priority).clamp_max(1).where(priority > 0, 0)
    targets = (torch.arange(count, device=priority.device).to(priority) + 0.5).repeat(len(priority), 1)
    index = torch.searchsorted(running_sum(chance, 1), targets)
    found, index = index < priority.shape[1], index.clamp_max(priority.shape[1] - 1)
    return index, chance.gather(1, index).reciprocal().where(found, 0)

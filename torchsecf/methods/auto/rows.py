"""The draws that a fit is made on."""

from dataclasses import dataclass
from itertools import pairwise

import torch
from torch import Tensor

from ...draws.problem import Problem
from ...draws.repeats import Distinct, by_chain
from ...linalg.columns import running_sum
from ...linalg.tiling import split

_FOLDS, _MOST_FOLDS = 10, 32  # a fit to nine tenths is nearly the whole fit; more come only with more chains
_LONGEST_BLOCK = 512  # rows left out at once: far more than a usable chain's autocorrelation time


@dataclass(frozen=True)
class Rows:
    """m distinct draws of each problem, in contiguous folds.

    Attributes:
        x: (B, m, d) points.
        u: (B, m, d) scores.
        values: (B, m, k) integrands.
        mass: (B, m) the share of the plain average that each row stands for. Zero marks padding.
        folds: Slices of the rows.
        padded: False if no row is padding.
        draws: (B, m) which draw each row is, or None if none repeats.
    """

    x: Tensor
    u: Tensor
    values: Tensor
    mass: Tensor
    folds: list[slice]
    padded: bool = True
    draws: Tensor | None = None

    @property
    def present(self) -> Tensor:
        """(B, m) False for padding."""
        return self.mass > 0

    @property
    def sizes(self) -> Tensor:
        """(B,) how many rows are not padding."""
        return self.present.sum(1)

    @property
    def blocks(self) -> list[slice]:
        """The folds, with long ones cut up."""
        return [block for fold in self.folds for block in split(fold, _LONGEST_BLOCK)]

    def problem(self, number: int) -> tuple["Rows", Tensor | slice]:
        """One problem without its padding, and where its rows are."""
        present, folds = slice(None) if not self.padded else self.present[number], self.folds
        if isinstance(present, Tensor):
            edges = [0, *present.cumsum(0)[[fold.stop - 1 for fold in folds]].tolist()]
            folds = [slice(start, stop) for start, stop in pairwise(edges) if stop > start]
        x, u, values, mass = (t[number, present][None] for t in (self.x, self.u, self.values, self.mass))
        return Rows(x, u, values, mass, folds, False), present

    def thinned(self, count: int, priority: Tensor) -> "Rows":
        """At most `count` rows, in one fold, each kept with a chance that follows `priority` (B, m)."""
        if self.mass.shape[1] <= count:
            return self
        index, share = _systematic(priority * self.present, count)
        x, u, values = (t.take_along_dim(index[..., None], 1) for t in (self.x, self.u, self.values))
        return Rows(x, u, values, self.mass.gather(1, index) * share, [slice(0, count)])


def distinct_rows(problem: Problem, values: Tensor) -> tuple[Rows, Distinct]:
    """Every distinct draw, with `values` (B, n, k). Each chain makes up a whole number of the folds."""
    distinct = by_chain(problem.distinct, problem.x, problem.chains, _FOLDS, _MOST_FOLDS)
    weights = torch.full_like(values[..., 0], 1 / values.shape[1])
    weights = weights if problem.weights is None else problem.weights
    mass = distinct.total(weights[..., None])[..., 0]
    x, u = distinct.select(problem.x), distinct.select(problem.u)
    return Rows(
        x, u, distinct.average(values), mass, distinct.folds, distinct.mask is not None, distinct.index
    ), distinct


def remoteness(x: Tensor, u: Tensor) -> Tensor:
    """(B, m) a priority that favours the tails, where a fit errs most, from whitened points and scores."""
    return (x.square().mean(-1) + u.square().mean(-1) + 1e-6).pow(1.5)


def _systematic(priority: Tensor, count: int) -> tuple[Tensor, Tensor]:
    """Up to `count` of the columns of `priority` (B, m), and one over each one's chance; zero for padding."""
    # The chances are min(1, c priority), with c such that they add up to `count`.
    ordered = priority.sort(1).values
    rest = running_sum(ordered, 1)[:, -count:].clamp_min(1e-300)
    factor = (torch.arange(1, count + 1, device=priority.device) / rest).amax(1, keepdim=True)
    chance = (factor * priority).clamp_max(1).where(priority > 0, 0)
    targets = (torch.arange(count, device=priority.device).to(priority) + 0.5).repeat(len(priority), 1)
    index = torch.searchsorted(running_sum(chance, 1), targets)
    found, index = index < priority.shape[1], index.clamp_max(priority.shape[1] - 1)
    return index, chance.gather(1, index).reciprocal().where(found, 0)

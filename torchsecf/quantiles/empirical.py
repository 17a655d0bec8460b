"""The draws' own distribution."""

import torch
from torch import Tensor

from ..draws.problem import Problem
from ..linalg.columns import running_sum

_TIES = 0.02  # more of the distinct draws than this share a value only if the integrand has atoms


class Empirical:
    """The sorted `values` (B, n, k) of a problem. Levels and thresholds are (B, m, k).

    Attributes:
        values, order: (B, n, k) themselves, and what sorts them.
        size: How many draws there are; Kish's effective number (B, 1, 1) if they have weights.
        continuous: (B, k) whether distinct draws have distinct values.
    """

    def __init__(self, problem: Problem, values: Tensor) -> None:
        self._sorted, self._order = values.mT.contiguous().sort(-1)
        self.order, self._weights, self._mass = self._order.mT, None, None
        self.values, self.size = values, values.new_full((), values.shape[1])
        if problem.weights is not None:
            self.size = problem.weights.square().sum(1)[:, None, None].reciprocal()
            self._weights = problem.weights[:, None].expand_as(self._sorted).gather(2, self._order)
            self._mass = running_sum(self._weights, -1)
        self._fresh = torch.nn.functional.pad(self._sorted.diff() > 0, (1, 0), value=True)
        self.continuous = self._fresh.sum(-1) > ((1 - _TIES) * problem.distinct.sizes[:, None]).clamp_min(1)
        self._distinct = problem.distinct.sizes[:, None, None].to(values) / values.shape[1]

    def quantile(self, levels: Tensor) -> Tensor:
        """Do as `torch.quantile` does, though weighted draws are not interpolated."""
        levels = levels.mT.clamp(0, 1).contiguous()
        if self._mass is not None:
            place = torch.searchsorted(self._mass, levels.clamp_min(1e-300) * self._mass[..., -1:])
            return self._sorted.gather(2, place).mT
        position = levels * (self._sorted.shape[2] - 1)
        below, above = (self._sorted.gather(2, at.long()).mT for at in (position.floor(), position.ceil()))
        return below.lerp(above, position.frac().mT)

    def count(self, thresholds: Tensor) -> Tensor:
        """Count the draws at or below each threshold."""
        return torch.searchsorted(self._sorted, thresholds.mT.contiguous(), right=True).mT

    def support(self, thresholds: Tensor, side: int) -> Tensor:
        """Count the draws at or below each threshold (`side` 0) or above it (1), allowing for repeats.

        Weighted draws count by Kish's effective size.
        """
        place, n = self.count(thresholds), self._sorted.shape[2]
        if self._weights is None:
            each = self._fresh.to(self._distinct).where(self.continuous[..., None], self._distinct)
            tally = torch.nn.functional.pad(running_sum(each, -1), (1, 0)).mT
            return tally[:, -1:] - tally.gather(1, place) if side else tally.gather(1, place)
        weights = self._weights.flip(-1) if side else self._weights
        sums = (torch.nn.functional.pad(running_sum(w, -1), (1, 0)).mT for w in (weights, weights.square()))
        first, second = (own.gather(1, n - place if side else place) for own in sums)
        return (first.square() / second).nan_to_num(0) * self._distinct

    def bounded(self, side: int) -> Tensor:
        """Count the draws (B, 1, k) at the least (`side` 0) or the greatest (1) value, if it is an atom."""
        low, high = self._sorted[:, None, :, 0], self._sorted[:, None, :, -1]
        edge = high.nextafter(high - torch.inf) if side else low
        return self.support(edge, side) * ~self.continuous[:, None]

    def between(self, thresholds: Tensor) -> Tensor:
        """Find the midpoint of the gap between draws that each threshold is in, or starts."""
        place = self.count(thresholds).mT.clamp(1, self._sorted.shape[2] - 1)
        return (self._sorted.gather(2, place - 1) + self._sorted.gather(2, place)).mT / 2

    def transform(self, y: Tensor, points: Tensor, inverse: bool = False) -> Tensor:
        """Apply to `points` the increasing function that takes the values to `y` (B, n, k), or its inverse.

        It is the cubic through the four nearest distinct values, kept between the middle two.
        """
        source, target = self._sorted, y.mT.gather(2, self._order)
        source, target = (target.cummax(-1).values, source) if inverse else (source, target)
        rank, points = self._fresh.long().cumsum(-1), points.mT.contiguous()
        place = rank.gather(2, (torch.searchsorted(source.contiguous(), points, right=True) - 1).clamp_min(0))
        first = torch.minimum(place - 1, rank[..., -1:] - 3).clamp_min(1)
        wanted = (*(first + i for i in range(4)), place, place + 1)
        places = [torch.searchsorted(rank, own.minimum(rank[..., -1:])) for own in wanted]
        (*nodes, _, _), (*heights, low, high) = ([t.gather(2, p) for p in places] for t in (source, target))
        # Neville's algorithm.
        for width in range(1, 4):
            shares = [(points - a) / (b - a) for a, b in zip(nodes, nodes[width:], strict=False)]
            heights = [a.lerp(b, share) for a, b, share in zip(heights, heights[1:], shares, strict=False)]
        return heights[0].where(heights[0].isfinite(), low).maximum(low).minimum(high).mT

"""The coordinates z that the chains move in: a linear map, which is HMC's metric, or a learned one."""

from collections.abc import Callable

import torch
from torch import Tensor

from ..linalg.ridge import solve_ridge
from ..target.target import Cost, Target
from ..transport.hubs import find_hubs
from ..transport.map import FEWEST_DRAWS, Moved, Transport
from .metric import LinearMap

_LINEAR_COST, _LEARNED_COST = Cost(15, 30), Cost(150, 150)  # counted, with the entries for each coordinate
# The map stops varying with a scale beyond this share of the points. Further out its polynomials would go
# astray, and put up a wall that turns the chains back without a divergence.
_EDGE = 0.015
_OF_THE_STRONGEST = 0.25  # a hub is a scale if it moves the units' log precision by this much of the most


class LearnedMap:
    """The units made standard given the `hubs`, and then all whitened, from points and scores (n, d).

    The hubs are the first coordinates of z.
    """

    def __init__(self, x: Tensor, u: Tensor, hubs: list[int]) -> None:
        self.hubs, self._transport = hubs, Transport.given_hubs(x, u, hubs)
        basis, levels = self._transport.basis, x.new_tensor([_EDGE, 1 - _EDGE])
        h, _, _, scores = self._transport.split(x, u)
        low, high = h.quantile(levels, 0)
        # The units must follow a location wherever it goes, so only a scale is held.
        effects = solve_ridge(h.T @ h, h.T @ scores.square().mean(1, keepdim=True).log())[:, 0].abs()
        is_scale = effects > _OF_THE_STRONGEST * effects.max()
        basis.low, basis.high = low.where(is_scale, basis.low), high.where(is_scale, basis.high)
        self._linear = LinearMap(*self._transport(x, u)[:2])

    def __call__(self, x: Tensor, u: Tensor) -> Moved:
        """Map points and scores (n, d) to z."""
        y, scores, log_volume = self._transport(x, u)
        return self._linear(y, scores)._replace(log_volume=log_volume)

    def pull(self, z: Tensor) -> tuple[Tensor, Tensor, Callable[[Tensor], Tensor]]:
        """Map `z` back to x, as `Transport.pull` does."""
        y, _, outer = self._linear.pull(z)
        x, log_volume, inner = self._transport.pull(y)
        return x, log_volume, lambda u: outer(inner(u))


Map = LinearMap | LearnedMap


def step_cost(target: Target, learned: bool) -> Cost:
    """Estimate the cost of one leapfrog step, in the `learned` map or in a linear one."""
    calls, entries = _LEARNED_COST if learned else _LINEAR_COST
    return Cost(target.cost.calls + calls, target.cost.entries + entries * target.like.shape[1])


def hubs_among(x: Tensor, u: Tensor) -> list[int]:
    """Find the hubs of points and scores (n, d).

    A few huge scores in a funnel's neck hide its scale, so this leaves out the largest third.
    """
    rows = (u / u.abs().median(0).values).square().sum(1).argsort()[: 2 * len(x) // 3]
    spread, centre = torch.std_mean(x[rows], 0)
    if len(x[rows, 0].unique()) < FEWEST_DRAWS:
        return []
    return find_hubs((x[rows] - centre) / spread, u[rows] * spread, spread)

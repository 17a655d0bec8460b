"""How heavy an integrand's tail is, and what that hides beyond the draws."""

import math

import torch
from torch import Tensor

from ..draws.problem import Problem
from .series import Series

EXACT = 1e-8  # a fit that leaves less of the variance leaves rounding, which says nothing about the chain
FEWEST_FOR_TAILS = 50
_HEAVIEST = 0.8  # the excess is infinite at an index of one, but a row is doubted well before that


def pareto_index(deviations: Tensor) -> tuple[Tensor, float]:
    """(B, k) the index k of a tail that falls as t^(-1/k), from `deviations` (B, n, k); and its error at 1/2.

    This is the moment estimator of Dekkers, Einmahl and de Haan (1989), on as many draws as Pareto-smoothed
    importance sampling uses.
    """
    n = deviations.shape[1]
    count = int(min(n / 5, 3 * math.sqrt(n)))
    logs = deviations.abs().mT.topk(count + 1).values.log()
    excess = logs[..., :-1] - logs[..., -1:]
    # A discrete integrand's largest values tie, and say nothing about a tail.
    excess = excess * ((logs.diff() < 0).sum(-1, keepdim=True) >= count / 4)
    first, second = excess.mean(-1), excess.square().mean(-1)
    return (first + 1 - 0.5 / (1 - first.square() / second)).nan_to_num(0, 0, 0), math.sqrt(1.25 / count)


def heavy_tail(problem: Problem, plain: Series, rest: Series, rows: int) -> Tensor:
    """(B, k) the error to allow for where one of the first `rows` integrands seems to have no variance.

    A tail of index k beyond the largest value M adds M k / (1 - k) n to the mean. The fit is trusted with as
    much of that as a finite variance allows, at k = 1/2. The plain average claims none of it.
    A bounded integrand is allowed one unseen draw, as far from the fit as the furthest that was seen.
    """
    if problem.bounded:
        return (rest.series - rest.mean[:, None]).abs().amax(1) / problem.span[1]
    allowance = torch.zeros_like(plain.mean)
    if plain.series.shape[1] >= FEWEST_FOR_TAILS and problem.weights is None:
        deviations = (plain.series - plain.mean[:, None])[..., :rows]
        index = pareto_index(deviations)[0].clamp(0.5, _HEAVIEST)
        allowance[:, :rows] = (index / (1 - index) - 1) * deviations.abs().amax(1) / problem.span[1]
    left = rest.share_of(plain)
    return problem.ranks.max(allowance) * (1 - left) * (left > EXACT)

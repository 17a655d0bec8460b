"""How heavy each quantity's tail is, and what that hides beyond the draws."""

import math
from typing import NamedTuple

from torch import Tensor

from ..draws.problem import Problem
from .autocorrelation import FEWEST_EFFECTIVE
from .series import Series

_DOMINANT = 0.75  # the share of the variance that two draws almost never hold if the fourth moment is finite


class Tails(NamedTuple):
    """Each (B, k), and zero for the further functions of a quantity.

    Attributes:
        dominated: Whether two draws hold most of the variance.
        heaviness: By how many standard errors the Pareto index is above 1/2, where the variance is infinite.
        excess: A tail of index k beyond the largest value M adds M k / (1 - k) n to the mean. This is that,
            less what a finite variance allows, for an index one standard error above the estimate.
    """

    dominated: Tensor
    heaviness: Tensor
    excess: Tensor


def find_tails(problem: Problem, plain: Series) -> Tails:
    """Judge the tails of the integrands that `plain` describes."""
    (_, n, k), total, ranks = plain.series.shape, problem.span[1], problem.ranks
    found = plain.mean.new_zeros(3, *plain.mean.shape)
    # As many draws as Pareto-smoothed importance sampling uses.
    length = int(min(total / 5, 3 * math.sqrt(total))) + 1
    if not problem.integrands.bounded and length >= FEWEST_EFFECTIVE:
        count = k // problem.integrands.functions
        sizes = (plain.series[..., :count] - plain.mean[:, None, :count]).abs_()
        sizes = sizes if problem.weights is None else sizes * problem.weights[..., None]
        largest = sizes.mT.topk(min(length, n)).values
        if ranks:
            largest = ranks.join(largest.movedim(2, 0)).movedim(0, 2).topk(length).values
        found[0, :, :count] = largest[..., :2].square().sum(2) / ranks.sum(sizes.square_().sum(1))
        index, error = pareto_index(largest)
        # Repeats leave fewer independent draws in the tail.
        found[1, :, :count] = (index - 0.5) / error * (problem.distinct.sizes[:, None] / total).sqrt()
        index = (index + error).clamp(0.5, 1)
        found[2, :, :count] = (index / (1 - index) - 1) * largest[..., 0] / total * (problem.weights is None)
    share, heaviness, excess = found.nan_to_num(0)
    return Tails(share > _DOMINANT, heaviness, excess)


def pareto_index(largest: Tensor) -> tuple[Tensor, float]:
    """Estimate the index k (...) of a tail that falls as t^(-1/k), and its standard error at 1/2.

    This is the moment estimator of Dekkers, Einmahl and de Haan (1989), on the `largest` sizes (..., count),
    in descending order.
    """
    logs, count = largest.log(), largest.shape[-1] - 1
    # A discrete integrand's largest values tie, and say nothing about a tail.
    excess = (logs[..., :-1] - logs[..., -1:]) * ((logs.diff() < 0).sum(-1, keepdim=True) >= count / 4)
    first, second = excess.mean(-1), excess.square().mean(-1)
    return (first + 1 - 0.5 / (1 - first.square() / second)).nan_to_num(0, 0, 0), math.sqrt(1.25 / count)

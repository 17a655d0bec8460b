"""What a series of draws says about its own average, with weights, chains and ranks allowed for."""

import torch
from torch import Tensor

from ..draws.problem import Problem, once
from . import between_chains
from .autocorrelation import SHORTEST, variance_of_mean

#: A fit that leaves less of the variance leaves rounding, which says nothing about the chain.
EXACT = 1e-8
#: The t-statistic that the largest of a few hundred, such as a table's rows, rarely reaches by chance.
SIGNIFICANT = 3.5


def variance_of_average(problem: Problem, series: Tensor) -> Tensor:
    """Estimate the variance (B, k) of `problem.average(series)`, where `series` is (B, n, k)."""
    n, total = series.shape[1], problem.span[1]
    if problem.run.lockstep:
        return between_chains.variance_of_mean(series, problem.chains, problem.ranks)
    if problem.weights is None and not problem.ranks:
        return variance_of_mean(series, problem.chains)
    weights = series.new_full((1, 1, 1), 1 / total) if problem.weights is None else problem.weights[..., None]
    terms = weights * (series - problem.average(series)[:, None])
    if problem.weights is not None:
        # A heavy draw moves the average towards itself, so its deviation is corrected for that leverage.
        terms /= (1 - weights).clamp_min(1e-3)
    lone = n == 1 and total > 1
    return problem.ranks.sum(terms[:, 0].square() if lone else variance_of_mean(terms, problem.chains) * n**2)


class Series:
    """Statistics of a series (B, n, k). Each other attribute is (B, k).

    Attributes:
        series: Itself.
        mean: The average.
        variance: The variance of one draw.
        variance_of_mean: The variance of the average.
        effective_size: How many independent draws it is worth; infinite for a constant.
    """

    def __init__(self, problem: Problem, series: Tensor) -> None:
        self.series = series
        # The mean of a constant is rounded, and the deviations from it would look like a chain that is stuck.
        varies = torch.ne(*problem.ranks.bounds(series))
        self.mean, self.variance_of_mean = problem.average(series), variance_of_average(problem, series)
        self.variance = problem.average((series - self.mean[:, None]).square_()).where(varies, 0)
        size = (self.variance / self.variance_of_mean).nan_to_num(torch.inf, torch.inf)
        if problem.weights is not None:
            kish = problem.ranks.sum(problem.weights.square().sum(1, keepdim=True)).reciprocal()
            size = size.minimum(kish)
            # A variance needs two draws.
            self.variance_of_mean = self.variance_of_mean.where((kish >= 2) | ~varies, torch.inf)
        self.effective_size = size.where(varies, torch.inf)

    def share_of(self, plain: "Series") -> Tensor:
        """Give the share (B, k) of `plain`'s variance that this one has, at most one."""
        return (self.variance / plain.variance).nan_to_num(1).clamp_max(1)


@once
@torch.no_grad()
def slowest_effective_size(problem: Problem) -> Tensor:
    """Give the effective size (B, 1) of the slowest coordinate, which counts crossings of the posterior."""
    return Series(problem, problem.x.detach()).effective_size.amin(1, keepdim=True).clamp_min(SHORTEST)

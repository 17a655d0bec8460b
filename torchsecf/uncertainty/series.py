"""What a series of draws says about its own average, with weights, chains and ranks allowed for."""

import torch
from torch import Tensor

from ..draws.problem import Problem, once
from .autocorrelation import variance_of_mean

_MOST_COORDINATES = 256  # beyond this, only those with the largest first autocorrelation are looked at
_LEAST_SIZE = 4.0  # even a random walk seems to have about so many effective draws
_ONE_DRAW = 1.1  # Kish's effective size, below which a single draw has nearly all the weight


def variance_of_average(problem: Problem, series: Tensor) -> Tensor:
    """(B, k) the variance of `problem.average(series)`, where `series` is (B, n, k)."""
    n, total = series.shape[1], problem.span[1]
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
        support: How many draws its variance rests on, (Σr²)² / Σr⁴, which is n over the kurtosis.
    """

    def __init__(self, problem: Problem, series: Tensor) -> None:
        self.series = series
        self.mean, self.variance_of_mean = problem.average(series), variance_of_average(problem, series)
        squares = (series - self.mean[:, None]).square_()
        self.variance, varies = problem.average(squares), problem.ranks.max(squares.amax(1)) > 0
        size = (self.variance / self.variance_of_mean).nan_to_num(torch.inf, torch.inf)
        if problem.weights is not None:
            squares *= problem.weights.square()[..., None]
            kish = problem.ranks.sum(problem.weights.square().sum(1, keepdim=True)).reciprocal()
            size = size.minimum(kish)
            self.variance_of_mean = self.variance_of_mean.where((kish > _ONE_DRAW) | ~varies, torch.inf)
        self.effective_size = size.where(varies, torch.inf)
        total = problem.ranks.sum(squares.sum(1))
        shares = squares.div_(total[:, None])
        self.support = problem.ranks.sum(shares.square_().sum(1)).reciprocal().where(total > 0, torch.inf)

    def share_of(self, plain: "Series") -> Tensor:
        """(B, k) the share of `plain`'s variance that this one has, at most one."""
        return (self.variance / plain.variance).nan_to_num(1).clamp_max(1)


@once
@torch.no_grad()
def slowest_effective_size(problem: Problem) -> Tensor:
    """(B, 1) the least effective size among the coordinates: how many times the chain has seen the whole."""
    x = problem.x.detach()
    if x.shape[2] > _MOST_COORDINATES and not problem.ranks and x.shape[1] > 1:
        roughness = (x.diff(dim=1).square().mean(1) / x.var(1)).nan_to_num(torch.inf)
        x = x.take_along_dim(roughness.topk(_MOST_COORDINATES, largest=False).indices[:, None], 2)
    return (
        Series(problem, x - x[:, :1] * (not problem.ranks))
        .effective_size.amin(1, keepdim=True)
        .clamp_min(_LEAST_SIZE)
    )

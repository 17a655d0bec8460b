"""Standard errors, from values that the fit has not seen."""

import torch
from torch import Tensor

from ..errors import warn
from ..problem import Problem
from .autocorrelation import variance_of_mean


def variance_of_average(problem: Problem, series: Tensor) -> Tensor:
    """(B, k) the variance of `problem.average(series)`, where `series` is (B, n, k)."""
    n = series.shape[1]
    if problem.weights is None:
        return problem.ranks.sum(variance_of_mean(series, problem.chains) * (n / problem.span[1]) ** 2)
    terms = problem.weights[..., None] * (series - problem.average(series)[:, None])
    return problem.ranks.sum(variance_of_mean(terms, problem.chains) * n**2)


@torch.no_grad()
def standard_errors(
    problem: Problem, values: Tensor, mean: Tensor, held_out: Tensor | None, extra_variance: Tensor | None
) -> tuple[Tensor, Tensor]:
    """The standard errors (B, k) of the estimate `mean` and of the plain average of `values` (B, n, k).

    `held_out` and `extra_variance` are as in `Fit`.
    """
    plain = variance_of_average(problem, values).sqrt()
    if held_out is None:
        warn(
            "There are too few distinct draws to leave any out, so mcse is infinite. Lower the order, or "
            "draw more."
        )
        return torch.full_like(plain, torch.inf).where(plain > 0, 0), plain
    # The gap to the cross-fitted estimate shows the bias from fitting and averaging on the same draws.
    variance = variance_of_average(problem, held_out) + (problem.average(held_out) - mean).square()
    return (variance if extra_variance is None else variance + extra_variance).sqrt(), plain

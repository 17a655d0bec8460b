"""The standard error of an estimate m, from what the fit does on draws that it has not seen.

Let r be each value less the control variate fitted without its fold, and r̄ their average, which is nearly
unbiased. Then m - E[f] = (r̄ - E[f]) + (m - r̄). The first part holds the sampling error of r̄, with variance
S, and the error that the folds share, with variance J. Their correlation is unknown, so by Cauchy-Schwarz

    mcse² = (√S + √J)² + (m - r̄)².

docs/error-bars.md has the rest.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from ..draws.problem import Problem
from .fit import Fit
from .series import Series


class Assessment(NamedTuple):
    """The standard error (B, k) of a `fit`, its integrands, and what it leaves of them."""

    mcse: Tensor
    plain: Series
    rest: Series
    fit: Fit


@torch.no_grad()
def assess(problem: Problem, plain: Series, fit: Fit) -> Assessment:
    """Judge a `fit` of the integrands that `plain` describes. Its error is infinite if none is held out."""
    if fit.held_out is None:
        unknown = torch.full_like(fit.mean, torch.inf).where(plain.variance != 0, 0)
        return Assessment(unknown, plain, plain, fit)
    rest = Series(problem, fit.held_out)
    if bias := problem.run.bias:
        # A fit is taken to reduce the bias of the library's own chains as it does their noise.
        factor = 1 + bias**2 * plain.effective_size.clamp_max(problem.span[1])
        plain.variance_of_mean = plain.variance_of_mean * factor
        rest.variance_of_mean = rest.variance_of_mean * factor
    mcse = standard_error(rest.variance_of_mean, fit.jackknife, rest.mean - fit.mean)
    return Assessment(mcse, plain, rest, fit)


def standard_error(sampling: Tensor, jackknife: Tensor | float, bias: Tensor) -> Tensor:
    """Combine S, J and m - r̄, each (B, k)."""
    return (sampling.sqrt() + jackknife**0.5).hypot(bias)


def gain(plain: Tensor, mcse: Tensor) -> Tensor:
    """Say how many times longer a chain with the standard error `plain` must run to reach `mcse`."""
    return (plain / mcse).square().where(plain != mcse, 1)

"""The standard error of an estimate m, from what the fit does on draws that it has not seen.

Let r be each value less the control variate fitted without its fold, and r̄ their average, which is nearly
unbiased. Then m - E[f] = (r̄ - E[f]) + (m - r̄). docs/error-bars.md derives the `Terms` from that.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from ..draws.problem import Problem
from .fit import Fit
from .series import EXACT, Series, slowest_effective_size
from .tails import Tails, find_tails

# The effective size of the slowest coordinate at which the variance is doubled: chosen to keep coverage
# on centred hierarchies, where a chain enters the neck only a few times.
_FEW_CROSSINGS = 60
_MOST_MIXING = 6  # on those hierarchies the shortfall stops growing below about 25 effective draws
# The log gain from which it is doubled: chosen for 90% coverage on generated posteriors.
_CLOSE = 10


class Terms(NamedTuple):
    """The parts (B, k) of a squared error.

    Attributes:
        sampling: Var(r̄), from the autocorrelation of r.
        bias: (m - r̄)², which comes from fitting and averaging on the same draws.
        jackknife: The error that the folds share through their training draws, which Var(r̄) cannot see.
        extrapolation: The error from the region beyond the outermost draws.
        mixing: The share to add to `sampling` and `extrapolation`, which are too small just when a slow chain
            has missed a region.
        closeness: A further share, since what a closer fit leaves grows faster beyond the draws.
    """

    sampling: Tensor
    bias: Tensor
    jackknife: Tensor | float
    extrapolation: Tensor
    mixing: Tensor
    closeness: Tensor


class Assessment(NamedTuple):
    """The standard error (B, k) of a fit; its integrands, what it leaves of them, and their tails."""

    mcse: Tensor
    plain: Series
    rest: Series
    tails: Tails


@torch.no_grad()
def assess(problem: Problem, plain: Series, fit: Fit) -> Assessment:
    """For a `fit` of the integrands that `plain` describes. With no held-out values the error is infinite."""
    tails = find_tails(problem, plain)
    if fit.held_out is None:
        return Assessment(
            torch.full_like(fit.mean, torch.inf).where(plain.variance != 0, 0), plain, plain, tails
        )
    rest = Series(problem, fit.held_out)
    if problem.run.lockstep:
        # Independent chains need no allowance for mixing. A fit that is itself held out has no other term.
        shared = (rest.mean - fit.mean).square() + fit.extrapolation
        mcse = ((rest.variance_of_mean.sqrt() + fit.jackknife**0.5).square() + shared).sqrt()
        return Assessment(mcse, plain, rest, tails)
    left = rest.share_of(plain)
    closeness = (-left.log() / _CLOSE).clamp_max(1).sqrt()
    removed = (1 - rest.variance_of_mean / plain.variance_of_mean).nan_to_num(0).clamp_min(0)
    if problem.integrands.bounded:
        # There is no tail to judge, so one unseen draw is put as far from the fit as the furthest seen.
        low, high = problem.ranks.bounds(rest.series)
        unseen = removed * (high - rest.mean).maximum(rest.mean - low) / problem.span[1]
    else:
        # Draws that miss a tail make it look light, unless a close fit shows that little is left to miss.
        excess = tails.upper_excess.where(closeness < 1, tails.excess)
        # The fit is trusted with a heavy tail as far as it claims to have removed the variance.
        unseen = excess * (1 - left) * (left > EXACT)
    terms = Terms(
        rest.variance_of_mean,
        (rest.mean - fit.mean).square(),
        fit.jackknife,
        fit.extrapolation + unseen.square(),
        removed * _mixing(problem),
        closeness,
    )
    return Assessment(standard_error(terms), plain, rest, tails)


def standard_error(terms: Terms) -> Tensor:
    """(B, k) from its `terms`."""
    # The jackknife over the sampling term is the fit's leverage. At a low one it repeats what the residuals
    # show; at a high one the fit extrapolates, and errs by more than any fold can show.
    shared = terms.jackknife * (terms.jackknife / terms.sampling).nan_to_num(0, 0).log1p()
    enlargement = 1 + terms.mixing + terms.closeness
    return ((terms.sampling + terms.extrapolation) * enlargement + shared + terms.bias).sqrt()


def slow_chain_factor(problem: Problem) -> Tensor:
    """(B, 1) what enlarges the variance of a count in a tail. It is about one for independent draws.

    A tail's autocorrelations look short just when the chain has missed its long excursions.
    """
    if problem.run.lockstep:
        return torch.ones_like(problem.x[:, 0, :1])
    return 1 + _mixing(problem) * (problem.weights is None)


def _mixing(problem: Problem) -> Tensor:
    size = slowest_effective_size(problem)
    return (1 - size / problem.span[1]).clamp_min(0) * (_FEW_CROSSINGS / size).square().clamp_max(
        _MOST_MIXING
    )


def gain(plain: Tensor, mcse: Tensor) -> Tensor:
    """How many times longer a chain with the standard error `plain` must run to reach `mcse`."""
    return (plain / mcse).square().where(plain != mcse, 1)

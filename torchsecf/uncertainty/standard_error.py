"""The standard error of an estimate m, from what the fit does on draws that it has not seen."""

from typing import NamedTuple

import torch
from torch import Tensor

from ..draws.problem import Problem
from .fit import Fit
from .series import EXACT, Series, slowest_coordinate
from .tails import Tails, find_tails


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
    left = rest.share_of(plain)
    # The fit is trusted with a heavy tail as far as it claims to have removed the variance.
    unseen = tails.excess * (1 - left) * (left > EXACT)
    terms = {
        "sampling": rest.variance_of_mean,
        "bias": (rest.mean - fit.mean).square(),
        "jackknife": fit.jackknife + 0 * left,
        "extrapolation": fit.extrapolation + unseen.square(),
        "left": left,
        "support": rest.support,
        "size": rest.effective_size,
        "plain": plain.effective_size,
        "slow": slowest_coordinate(problem).effective_size.clamp_min(4) + 0 * left,
    }
    return Assessment(standard_error(terms), plain, rest, tails)


def standard_error(t: dict[str, Tensor]) -> Tensor:
    L = -t["left"].clamp_min(1e-10).log()
    V = t["sampling"] + t["bias"] + t["jackknife"] + t["extrapolation"]
    return (V * (1 + L * 0.4 / t["support"] + L * 35 / t["slow"])).sqrt()


def gain(plain: Tensor, mcse: Tensor) -> Tensor:
    """How many times longer a chain with the standard error `plain` must run to reach `mcse`."""
    return (plain / mcse).square().where(plain != mcse, 1)

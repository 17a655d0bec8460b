"""The steps that the entry points share: prepare the draws, check the scores, fit, and assess."""

from contextlib import nullcontext
from dataclasses import replace

import torch
from torch import Tensor

from .draws.draws import Draws
from .draws.problem import Integrands, Problem
from .draws.rounding import Rounding
from .errors import warn
from .methods import Method
from .score_check.check import check_scores
from .score_check.target import check_target
from .uncertainty.doubts import named, reliable
from .uncertainty.fit import Fit
from .uncertainty.series import Series
from .uncertainty.standard_error import assess, gain

_SOLVE_ROUNDING = 2e-15  # even an exact fit loses about ten units in the last place of float64
_SLAB_ROWS, _SLAB_ENTRIES = 1024, 2**21


def slab_width(n: int) -> int:
    """How many of a table's rows to fit at a time, with n draws. A fit holds some forty copies of each."""
    return min(_SLAB_ROWS, max(_SLAB_ENTRIES // n, 64))


def prepare(
    draws: Draws,
    names: list[str] | None,
    generator: torch.Generator | None = None,
    progress: bool | None = False,
) -> Problem:
    """The one `Problem` of a call, refused if its chains do not move."""
    problem = Problem.of(draws, generator, progress).about(Integrands(names))
    problem.check_moves()
    return problem


def passes_score_check(draws: Draws, problem: Problem, method: Method) -> Tensor:
    """(B,) False, with a warning, where `method` relies on scores that do not fit the draws or the target."""
    every = torch.ones_like(problem.x[:, 0, 0], dtype=torch.bool)
    if not method._uses_scores:
        return every
    if fault := check_target(draws):
        warn(fault)
        return ~every
    # The library's own chains have their target's scores, and show in other ways whether they have settled.
    return every if problem.run.lockstep else check_scores(problem)


def integrate(
    problem: Problem, values: Tensor, method: Method, passed: Tensor | None, dtype: torch.dtype
) -> tuple[dict[str, Tensor], Fit]:
    """Fit `values` (B, n, k), then assess the fit: the fields (B, k) of an `Estimate`, and the fit.

    `passed` (B,) is what `passes_score_check` gave, or None for no diagnostics. `dtype` is what the results
    will be rounded to.
    """
    values, centre, scale = problem.standardise(values)
    with torch.no_grad() if problem.ranks else nullcontext():
        fit = method._fit(problem, values, passed is not None)
    fields = {
        "mean": centre.addcmul(scale, fit.mean),
        "mc_mean": centre.addcmul(scale, problem.average(values)),
    }
    if passed is not None:
        found = assess(problem, Series(problem, values.detach()), fit)
        fields["reliable"], plain = (
            reliable(problem, found) & passed[:, None],
            found.plain.variance_of_mean.sqrt(),
        )
        # The error is at least the rounding of the result, unless the integrand is constant.
        rounding = max(torch.finfo(dtype).eps, _SOLVE_ROUNDING) * (1 + centre.abs() / scale) * (plain > 0)
        mcse, plain = found.mcse.clamp_min(rounding), plain.clamp_min(rounding)
        fields |= {"mcse": scale * mcse, "mc_mcse": scale * plain}
        fields["gain"] = gain(plain, mcse)
        if fit.ksd is not None and fit.bound is not None:
            fields |= {"ksd": fit.ksd, "bound": scale * fit.bound}
    standard = fit.interpolant
    return fields, replace(fit, interpolant=lambda x, u: centre[:, None] + scale[:, None] * standard(x, u))


def within_rounding(
    problem: Problem, fields: dict[str, Tensor], rounding: Rounding, least: Tensor
) -> dict[str, Tensor]:
    """`fields` (B, ..., k) with no error below `least`, and with a doubt where the rounding is coarse."""
    mcse, plain = (fields[key].maximum(least) for key in ("mcse", "mc_mcse"))
    if rounding.coarse.any():
        warn(rounding.doubt(named(problem, rounding.coarse.cpu())))
    reliable = fields["reliable"] & ~(rounding.coarse if mcse.dim() == 2 else rounding.coarse[:, None])
    return fields | {"mcse": mcse, "mc_mcse": plain, "gain": gain(plain, mcse), "reliable": reliable}

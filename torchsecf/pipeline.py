"""The steps that the entry points share: prepare the draws, check the scores, fit, and assess."""

from contextlib import nullcontext
from dataclasses import replace

import torch
from torch import Tensor

from .draws.draws import Draws
from .draws.memo import remembered
from .draws.problem import Integrands, Problem
from .draws.rounding import Rounding
from .errors import warn
from .methods import Method
from .score_check.check import check_scores
from .score_check.target import check_target
from .uncertainty.doubts import named, reliable
from .uncertainty.figures import Figures
from .uncertainty.fit import Fit
from .uncertainty.series import Series
from .uncertainty.standard_error import assess

_SOLVE_ROUNDING = 2e-15  # even an exact fit loses about ten units in the last place of float64
_SLAB_ROWS, _SLAB_ENTRIES = 1024, 2**21


def slab_width(n: int) -> int:
    """Say how many of a table's rows to fit at a time on n draws. A fit holds some forty copies of each."""
    return min(_SLAB_ROWS, max(_SLAB_ENTRIES // n, 64))


def prepare(
    draws: Draws,
    names: list[str] | None,
    generator: torch.Generator | None = None,
    progress: bool | None = False,
) -> Problem:
    """Make the one `Problem` of a call, and refuse it if its chains do not move."""
    problem = remembered(draws, Problem.of(draws, generator, progress)).about(Integrands(names))
    problem.check_moves()
    return problem


def passes_score_check(draws: Draws, problem: Problem, method: Method) -> Tensor:
    """Check that any scores that `method` uses fit the draws and the target, (B,), and warn if not."""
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
) -> tuple[Figures, Fit]:
    """Fit `values` (B, n, k) and assess the fit. The figures are (B, k).

    `passed` (B,) is what `passes_score_check` gave, or None for no diagnostics. `dtype` is what the results
    will be rounded to. The fit is of the standardised values, but for its interpolant and its bound.
    """
    values, centre, scale = problem.standardise(values)
    with torch.no_grad() if problem.ranks else nullcontext():
        standard = method._fit(problem, values, passed is not None)
    fit = replace(
        standard,
        interpolant=lambda x, u: centre[:, None] + scale[:, None] * standard.interpolant(x, u),
        bound=None if standard.bound is None else scale * standard.bound,
    )
    means = centre.addcmul(scale, fit.mean), centre.addcmul(scale, problem.average(values))
    if passed is None:
        unknown = torch.full_like(centre, torch.nan)
        return Figures(*means, unknown, unknown, unknown > 0), fit
    found = assess(problem, Series(problem, values.detach()), fit)
    plain = found.plain.variance_of_mean.sqrt()
    # The error is at least the rounding of the result, unless the integrand is constant.
    rounding = max(torch.finfo(dtype).eps, _SOLVE_ROUNDING) * (scale + centre.abs()) * (plain > 0)
    figures = Figures(*means, scale * found.mcse, scale * plain, reliable(problem, found) & passed[:, None])
    return figures.no_finer_than(rounding), fit


def within_rounding(problem: Problem, figures: Figures, rounding: Rounding, least: Tensor) -> Figures:
    """Allow `figures` (B, ..., k) no error below `least`, and doubt them where the rounding is coarse."""
    if rounding.coarse.any():
        warn(rounding.doubt(named(problem, rounding.coarse.cpu())))
    coarse = rounding.coarse if figures.mcse.dim() == 2 else rounding.coarse[:, None]
    return figures.no_finer_than(least).doubted(coarse)

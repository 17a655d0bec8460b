"""The entry points for a distribution's shape: `quantile` and `cdf`."""

from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from ..adapters import as_draws
from ..arguments import check_method, check_options
from ..draws.gathering import gathered
from ..draws.inputs import as_tensor, result_dtype, to_float64
from ..draws.integrand import integrand_values
from ..draws.rounding import Rounding
from ..errors import warn
from ..linalg.ranks import Ranks
from ..linalg.tiling import wants_gradient
from ..methods import MC, Auto, Method
from ..pipeline import passes_score_check, prepare, within_rounding
from ..result import Estimate, as_estimate
from ..transport.neck import missed_neck
from ..uncertainty.doubts import named, reliable
from ..uncertainty.figures import Figures
from ..uncertainty.series import Series
from ..uncertainty.standard_error import assess
from .distribution import Statistic, in_pieces, solve_probabilities, solve_quantiles


def quantile(
    f: Any,
    draws: Any,
    q: Any,
    method: Method | None = None,
    *,
    vectorized: bool = True,
    diagnostics: bool = True,
    progress: bool | None = None,
    generator: torch.Generator | None = None,
) -> Estimate:
    """Estimate quantiles of `f`, with far less error than the draws' own. Options are as for `estimate`.

    Quantiles are in order, and within the range of the draws. The plain quantile stands for a discrete or
    constant `f`, weighted draws, under 100 distinct draws, separate modes, a level with under five draws
    beyond it, and wherever the fit does not promise to beat it. There is no gradient and no interpolant.

    Args:
        q: A level between 0 and 1, or a sequence of them, which adds a first dimension as in
            `torch.quantile`.

    Returns:
        An `Estimate` whose `mean` is the quantile, and whose `mc_mean` is the plain quantile.
    """
    levels = _numbers(q, "q")
    if not ((levels > 0) & (levels < 1)).all():
        raise ValueError(f"q must lie strictly between 0 and 1, as in q=0.95, not {levels.tolist()}.")
    return _estimate(solve_quantiles, f, draws, levels, method, vectorized, diagnostics, progress, generator)


def cdf(
    f: Any,
    draws: Any,
    at: Any,
    method: Method | None = None,
    *,
    vectorized: bool = True,
    diagnostics: bool = True,
    progress: bool | None = None,
    generator: torch.Generator | None = None,
) -> Estimate:
    """Estimate P(f ≤ at), with far less error than by counting draws. The rest is as for `quantile`.

    Probabilities lie between 0 and 1, and rise with the threshold.

    Args:
        at: A threshold, or a sequence of them, which adds a first dimension.

    Returns:
        An `Estimate` whose `mean` is the probability, and whose `mc_mean` is the share of the draws.
    """
    at = _numbers(at, "at")
    return _estimate(solve_probabilities, f, draws, at, method, vectorized, diagnostics, progress, generator)


def _numbers(value: Any, name: str) -> Tensor:
    numbers = as_tensor(value, name)
    if numbers.dim() > 1 or not numbers.numel() or numbers.isnan().any():
        raise ValueError(f"{name} must be a number or a flat sequence of numbers, not {value!r:.60}.")
    return numbers


def _estimate(
    solve: Statistic,
    f: Any,
    draws: Any,
    points: Tensor,
    method: Method | None,
    vectorized: bool,
    diagnostics: bool,
    progress: bool | None,
    generator: torch.Generator | None,
) -> Estimate:
    draws, method = as_draws(draws, progress), Auto() if method is None else method
    check_options(vectorized, diagnostics, progress, generator)
    if draws.process_group is not None and not draws._run.lockstep:
        raise ValueError(
            "quantile and cdf need all the draws in one process. Gather them, with no process_group."
        )
    with (group := Ranks(draws.process_group)).fail_together():
        values = integrand_values(f, draws, vectorized)
        if wants_gradient(values, draws.samples, draws.scores, draws.log_weights, points):
            raise ValueError(
                "quantile and cdf have no gradient, and an input requires one. Detach the inputs or use "
                "torch.no_grad(); or estimate() a smooth function, such as a steep sigmoid."
            )
    values, draws = group.join(values), gathered(draws)
    check_method(method, draws)
    batch, n = draws.samples.shape[:-2], draws.samples.shape[-2]
    shape = (*points.shape, *batch, *values.shape[len(batch) + 1 :])
    with torch.no_grad():
        problem = prepare(draws, None, generator, progress)
        # A threshold is compared with the values as they were given, before any widening.
        points = points.to(values.dtype) if solve is solve_probabilities else points
        points = to_float64(points).to(problem.x).flatten()
        values = to_float64(values).contiguous().view(batch.numel(), n, -1)
        found = in_pieces(solve, problem, values, points, method, result_dtype(draws.samples))
        figures = Figures(found.mean, found.mc_mean, found.mcse, found.mc_mcse, ~found.extreme)
        if diagnostics:
            # Ranks have no tail, and mix as the indicators do.
            ranks = values.argsort(1).argsort(1).to(values).where(found.continuous[:, None], values)
            mapped = method._uses_scores and problem.weights is None and problem.map is None
            count = replace(MC()._fit(problem, ranks, True), missed_neck=mapped and missed_neck(problem))
            plain = assess(problem, Series(problem, ranks), count)
            trusted = reliable(problem, plain) & passes_score_check(draws, problem, method)[:, None]
            rounding = Rounding(draws, problem, values)
            if solve is solve_probabilities:
                least = rounding.of_probability(points, found.mean)
            else:
                least = rounding.of_quantile(found.mean, found.mc_mcse)
            figures = within_rounding(problem, figures.doubted(~trusted[:, None]), rounding, least)
            if found.extreme.any():
                warn(
                    "Under five draws lie beyond a level or threshold of "
                    f"{named(problem, found.extreme.any(1).cpu())}, so it has the plain value, which may be "
                    "far off. Draw more."
                )
    info = {"method": type(method).__name__}
    return as_estimate(figures, draws.samples, info, lambda t: t.transpose(0, 1).reshape(shape), diagnostics)

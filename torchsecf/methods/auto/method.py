"""The default: several fits, combined for each integrand by how well they predict held-out draws."""

from dataclasses import replace
from functools import reduce
from typing import Any

import torch
from torch import Tensor

from ...draws.problem import Problem
from ...progress import progress_bar
from ...uncertainty.standard_error import variance_of_average
from ..base import Fit, Method
from ..mc import MC
from .learning import STEPS
from .pool import Pool
from .recipes import FEWEST, NARROW
from .stacking import PLAIN

# In standard errors. A biased sampler can put the narrow kernel several of them from the truth.
_IRRECONCILABLE = 8


class Auto(Method):
    """The default method, which tunes itself to the draws and the integrands.

    It whitens the draws, then fits polynomials, fixed kernels, and kernels learned from the integrands. It
    averages those fits and the plain average, with weights chosen for each integrand on held-out draws, and
    `info["chosen"]` lists them. The details may change between releases.

    The integrands of one call share the learned kernels, so an estimate moves a little, within its error,
    with what else is estimated beside it. Gradients hold the whitening, the kernels and the weights constant.
    """

    def _fit(self, problem: Problem, values: Tensor, diagnostics: bool) -> Fit:
        if (problem.distinct.sizes < FEWEST).all():
            return replace(MC()._fit(problem, values, diagnostics), info={"chosen": PLAIN})
        pool = Pool(problem, values)
        with progress_bar(2 * STEPS, "Auto: learning", problem.progress) as advance:
            pool.fill(advance)
        pool.extend()
        weights, outcomes = pool.weights(), pool.outcomes
        means = torch.stack([outcome.mean for outcome in outcomes], -1)
        mean = _weighted(weights, means).sum(-1)

        constant, shares = mean.detach()[:, None], weights[:, None].unbind(-1)
        used = [(share, outcome) for share, outcome in zip(shares, outcomes, strict=True) if share.any()]
        controls = [(share, outcome.control) for share, outcome in used if outcome.control is not None]

        def interpolant(x: Tensor, u: Tensor) -> Tensor:
            parts = (_weighted(share, control(x, u)) for share, control in controls)
            return sum(parts, constant.expand(-1, x.shape[1], -1))

        names = [outcome.name for outcome in outcomes]
        info = {"chosen": _described(names, weights), "distinct_draws": pool.distinct.sizes}
        if not diagnostics:
            return Fit(mean, interpolant, info=info)
        with torch.no_grad():
            held_out = pool.by_draw(reduce(torch.add, (_weighted(w, o.held_out) for w, o in used)))
            moves = reduce(torch.add, (_weighted(w, o.moves) for w, o in used))
            extra = _hidden_variance(pool, mean, held_out, moves)
        return Fit(mean, interpolant, held_out, extra, info=info)


def _hidden_variance(pool: Pool, mean: Tensor, held_out: Tensor, moves: Tensor) -> Tensor:
    """(B, k) the error of `mean` that its `held_out` values do not show."""
    # The jackknife sees an unsteady constant, though it overstates the error.
    extra = (moves.square().sum(1) - variance_of_average(pool.problem, held_out)).clamp_min(0) / 3
    # A wrong constant that every fold shares shows only against a fit that does not extrapolate.
    for other in (outcome for outcome in pool.outcomes if outcome.name == NARROW):
        own = variance_of_average(pool.problem, pool.by_draw(other.held_out)) + other.moves.square().sum(1)
        distance = (mean - other.mean).square()
        extra += distance.where(other.usable & (distance > _IRRECONCILABLE**2 * own), 0)
    return extra


def _weighted(weights: Tensor, terms: Tensor) -> Tensor:
    """Their product, which is zero with the weight even where a failed fit left no number."""
    return (weights * terms).where(weights > 0, 0)


def _described(names: list[str], weights: Tensor) -> Any:
    """A line for each integrand, from `weights` (B, k, C); a list of those for each problem of a batch."""

    def line(shares: list[float]) -> str:
        ranked = sorted(zip(shares, names, strict=True), reverse=True)
        return ", ".join(f"{name} {share:.0%}" for share, name in ranked if share >= 0.005)

    lines = [[line(shares) for shares in problem] for problem in weights.tolist()]
    return lines[0] if len(lines) == 1 else lines

"""The default: several fits, combined for each integrand by how well they predict held-out draws."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import torch
from torch import Tensor

from ...draws.modes import find_modes
from ...draws.problem import Problem
from ...draws.repeats import Distinct
from ...progress import progress_bar
from ..base import Fit, Method
from ..mc import MC
from .candidates import FEWEST, candidates, hub_names, rough_candidates
from .learning import STEPS
from .pooling import across_ranks
from .rows import Rows, distinct_rows
from .stacking import PLAIN, Outcome, stack


class Auto(Method):
    """The default method, which learns the posterior's structure and tunes itself to the integrands.

    From the scores it finds a few hubs, such as the scales of a hierarchical model, and how the other
    coordinates depend on them. It builds control variates from that, and from polynomials and kernels. It
    averages those fits with weights chosen for each integrand on held-out draws. `info["hubs"]` names the
    hubs, and `info["chosen"]` lists the weights. The details may change between releases.

    The integrands of one call share what is learned, so an estimate moves a little, within its error, with
    what else is estimated beside it. Gradients hold the structure, the kernels and the weights constant.
    """

    _distributed = True

    def _fit(self, problem: Problem, values: Tensor, diagnostics: bool) -> Fit:
        return self._fit_rows(problem, values, diagnostics, 1)

    def _fit_rows(self, problem: Problem, values: Tensor, diagnostics: bool, functions: int) -> Fit:
        if problem.ranks:
            return across_ranks(
                problem, values, partial(self._fit_rows, diagnostics=diagnostics, functions=functions)
            )
        if problem.distinct.folds[-1].stop < FEWEST:
            return replace(
                MC()._fit(problem, values, diagnostics), info={"chosen": PLAIN, "hubs": hub_names(problem)}
            )
        rows, distinct = distinct_rows(problem, values)
        # At most one kernel is learned on the hubs, and two on all the coordinates.
        with progress_bar(3 * STEPS, "Auto", problem.progress) as advance:
            outcomes = candidates(problem, rows, functions, advance)
        fit, weights = _stacked(problem, values, rows, distinct, outcomes, diagnostics)
        chosen = _described([outcome.name for outcome in outcomes], weights)
        return replace(
            fit, info={"chosen": chosen, "hubs": hub_names(problem), "distinct_draws": distinct.sizes}
        )

    def _fit_rough(self, problem: Problem, values: Tensor) -> Fit:
        rows, distinct = distinct_rows(problem, values)
        return _stacked(problem, values, rows, distinct, rough_candidates(problem, rows), True)[0]


def _stacked(
    problem: Problem,
    values: Tensor,
    rows: Rows,
    distinct: Distinct,
    outcomes: list[Outcome],
    diagnostics: bool,
) -> tuple[Fit, Tensor]:
    """The combination of `outcomes` on the `rows` of `values` (B, n, k), and its weights (B, k, C)."""
    weights = stack(outcomes, rows.mass, find_modes(problem).valley)
    mean = _weighted(weights, torch.stack([outcome.mean for outcome in outcomes], -1)).sum(-1)
    constant, shares = mean.detach()[:, None], weights[:, None].unbind(-1)
    controls = [(w, o.control) for w, o in zip(shares, outcomes, strict=True) if o.control is not None]

    def interpolant(x: Tensor, u: Tensor) -> Tensor:
        parts = (_weighted(share, control(x, u)) for share, control in controls)
        return sum(parts, constant.expand(-1, x.shape[1], -1))

    if not diagnostics:
        return Fit(mean, interpolant), weights
    with torch.no_grad():
        held_out, moves, beyond = (
            _total(shares, terms)
            for terms in zip(*((o.held_out, o.moves, o.beyond[:, None]) for o in outcomes), strict=True)
        )
        if distinct.slot is not None:
            # The values of a noisy integrand may differ between repeats of a draw.
            held_out = values - distinct.expand(rows.values - held_out)
    return Fit(mean, interpolant, held_out, moves, beyond[:, 0]), weights


def _total(weights: Sequence[Tensor], terms: Sequence[Tensor]) -> Tensor:
    """The sum of `_weighted`, in place and so with no gradient."""
    total = weights[0] * terms[0]
    for weight, term in zip(weights[1:], terms[1:], strict=True):
        total.addcmul_(weight, term.nan_to_num(0, 0, 0))
    return total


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

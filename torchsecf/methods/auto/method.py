"""The default: several fits, combined for each integrand by how well they predict held-out draws."""

from collections.abc import Callable
from dataclasses import replace
from functools import reduce
from typing import Any

import torch
from torch import Tensor

from ...diagnostics.standard_error import variance_of_average
from ...linalg.memory import require
from ...problem import Problem
from ...progress import progress_bar
from ...whitening import whitened
from ..base import Fit, Method
from ..mc import MC
from .candidates import Candidate, Recipe
from .learning import STEPS
from .recipes import FEWEST, fixed_kernels, learned_kernel, polynomials
from .rows import distinct_rows, remoteness
from .stacking import Outcome, stack, variance

# The most draws in one exact solve.
_ANCHORS = 4096
# Beyond that, a candidate is worth a pass over the draws if its variance is within this factor of the best.
_PROMISING = 3
_PLAIN = "plain average"


class Auto(Method):
    """The best this library can do with no choices made.

    It whitens the draws, then fits polynomials, fixed kernels, and kernels learned from the integrands. It
    averages those fits and the plain average, with weights chosen for each integrand on held-out draws, and
    `info["chosen"]` lists them. The details may change between releases.

    The integrands of one call share the learned kernels, so an estimate moves a little, within its error,
    with what else is estimated beside it. Gradients hold the whitening, the kernels and the weights constant.
    """

    def _fit(self, problem: Problem, values: Tensor, diagnostics: bool) -> Fit:
        if (problem.distinct.sizes < FEWEST).all():
            return replace(MC()._fit(problem, values, diagnostics), info={"chosen": _PLAIN})
        pool = _Pool(problem, values)
        with progress_bar(2 * STEPS, "Auto", problem.progress) as advance:
            pool.fill(advance)
        pool.extend()
        weights, outcomes = pool.weights(), pool.outcomes
        means = torch.stack([outcome.mean for outcome in outcomes], -1)
        mean = _weighted(weights, means).sum(-1)

        constant, shares = mean.detach()[:, None], weights[:, None].unbind(-1)
        used = [(w, c.detach()) for w, c in zip(shares[1:], pool.candidates, strict=True) if w.any()]

        def interpolant(x: Tensor, u: Tensor) -> Tensor:
            parts = (_weighted(share, candidate.control(x, u)) for share, candidate in used)
            return sum(parts, constant.expand(-1, x.shape[1], -1))

        names = [_PLAIN, *(candidate.recipe.name for candidate in pool.candidates)]
        info = {"chosen": _described(names, weights), "distinct_draws": pool.distinct.sizes}
        if not diagnostics:
            return Fit(mean, interpolant, info=info)
        with torch.no_grad():
            pairs = [(share, outcome) for share, outcome in zip(shares, outcomes, strict=True) if share.any()]
            held_out = pool.by_draw(reduce(torch.add, (_weighted(w, o.held_out) for w, o in pairs)))
            moves = reduce(torch.add, (_weighted(w, o.moves) for w, o in pairs))
            # The jackknife and `held_out` measure one variance, but only the first sees an unsteady constant.
            jackknife = (moves.square().sum(1) - variance_of_average(problem, held_out)).clamp_min(0) / 2
            # The candidates extrapolate differently, so their disagreement shows what the draws cannot.
            spread = _weighted(weights, means - mean[..., None]).square().sum(-1) / weights.square().sum(-1)
        return Fit(mean, interpolant, held_out, jackknife + spread, info=info)


class _Pool:
    """The candidates for one call, and their outcomes, which start with that of the plain average."""

    def __init__(self, problem: Problem, values: Tensor) -> None:
        self.problem, self.values = problem, values
        self.rows, self.distinct = distinct_rows(problem, values)
        with torch.no_grad():
            self.frame = whitened(problem)
            priority = remoteness(*self.frame(self.rows.x, self.rows.u)) * self.rows.mass.sqrt()
        self.anchors = self.rows.thinned(_ANCHORS, priority)
        batch, m, k = self.anchors.values.shape
        work = f"Auto on {batch:,} problem(s) of {m:,} distinct draws and {k:,} integrand(s)"
        require(batch * m * (5 * m + 120 * k), values.device, work, "Pass fewer of either in each call.")
        self.candidates: list[Candidate] = []
        self.outcomes = [Outcome.plain(self.rows)]

    def fill(self, advance: Callable[[int], object]) -> None:
        """Fit every recipe that suits the draws."""
        frame, rows, usable = self.frame, self.anchors, self.anchors.sizes >= FEWEST
        d = len(self.problem.varying or range(rows.x.shape[-1]))
        for recipe in polynomials(frame, rows, d):
            self._add(recipe)
            if len(self.candidates) == 1:
                # A score that is constant breaks Stein's identity for the kernels too.
                usable = usable & (self.candidates[0].recipe.usable == recipe.usable)
        if not usable.any():
            return
        wide, medium, narrow = (self._add(recipe) for recipe in fixed_kernels(frame, rows, d, usable))
        varies = (rows.values != 0).any(1) & usable[:, None]
        best, rough = torch.minimum(wide, medium), narrow < torch.minimum(wide, medium)
        # A rough integrand would spoil the kernel for smooth ones, so it is learned from the larger group.
        kind = 2 * (rough & varies).sum(1, keepdim=True) > varies.sum(1, keepdim=True)
        count = int(384 * min(max(self.values.shape[1] / 1000, 1), 4) ** 0.5)
        first = learned_kernel("learned kernel", frame, rows, varies & (rough == kind), kind, count, advance)
        if first is None:
            return
        failed = (self._add(first) > torch.minimum(best, narrow)) & first.usable[:, None]
        rest = varies & (failed | (rough != kind))
        second = learned_kernel("second learned kernel", frame, rows, rest, ~kind, count // 2, advance)
        if second is not None:
            self._add(second)

    def extend(self) -> None:
        """Average the promising candidates over all the draws, if they were fitted to fewer."""
        if self.anchors is self.rows:
            return
        plain, *fitted = self.outcomes
        variances = [variance(o.held_out, self.anchors.mass).where(o.usable, torch.inf) for o in fitted]
        best = reduce(torch.fmin, variances, variance(plain.held_out, self.rows.mass))
        complete = (self.anchors.sizes == self.rows.sizes)[:, None]
        candidates, self.candidates, self.outcomes = self.candidates, [], [plain]
        for candidate, outcome, own in zip(candidates, fitted, variances, strict=True):
            if (usable := outcome.usable & (complete | (own < _PROMISING * best))).any():
                self.candidates.append(candidate)
                outcome = candidate.evaluate(self.rows, self.problem.progress)
                self.outcomes.append(replace(outcome, usable=usable))

    @torch.no_grad()
    def weights(self) -> Tensor:
        """(B, k, C) how much each outcome counts for each integrand."""
        errors = [variance_of_average(self.problem, self.by_draw(o.held_out)) for o in self.outcomes]
        return stack(self.outcomes, torch.stack(errors, -1), self.rows.mass)

    def by_draw(self, held_out: Tensor) -> Tensor:
        """(B, m, k) to (B, n, k). The values of a noisy integrand may differ between repeats of a draw."""
        if self.distinct.slot is None:
            return held_out
        return self.values - self.distinct.expand(self.rows.values - held_out)

    def _add(self, recipe: Recipe) -> Tensor:
        """Fit one recipe, and return the variances (B, k) of its held-out values."""
        self.candidates.append(Candidate.fit(recipe, self.anchors))
        self.outcomes.append(self.candidates[-1].evaluate(self.anchors))
        return variance(self.outcomes[-1].held_out, self.anchors.mass)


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

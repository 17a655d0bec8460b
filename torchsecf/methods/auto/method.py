"""The default: several fits, combined for each integrand by how well they predict held-out draws."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from ...linalg.memory import require
from ...problem import Problem
from ...progress import progress_bar
from ...whitening import Frame, whitened
from ..base import Fit, Method
from ..mc import MC
from .candidates import Candidate, Recipe
from .learning import STEPS
from .recipes import FEWEST, fixed_kernels, learned_kernels, polynomials
from .rows import Rows, distinct_rows, remoteness
from .stacking import stack, variance

# The most draws in one exact solve.
_ANCHORS = 4096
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
        rows, distinct = distinct_rows(problem, values)
        # A chain that never moved goes on to `whitened`, which refuses it.
        if values.shape[1] < FEWEST or ((rows.sizes < FEWEST) & (distinct.sizes > 1)).all():
            return replace(MC()._fit(problem, values, diagnostics), info={"chosen": _PLAIN})
        with torch.no_grad():
            frame = whitened(problem)
            priority = remoteness(*frame(rows.x, rows.u)) * rows.mass.sqrt()
        pool = _Pool(rows.thinned(_ANCHORS, priority))
        with progress_bar(2 * STEPS, "Auto", problem.progress) as advance:
            pool.fill(frame, values.shape[1], advance)
        weights = pool.weights()

        shifts, control, used = [pool.shifts[0]], torch.zeros_like(rows.values), []
        for i, candidate in enumerate(pool.candidates, 1):
            shift, crossed, share = pool.shifts[i], pool.crossed[i], weights[:, None, :, i]
            if share.any():
                if pool.rows is not rows:
                    shift, crossed = candidate.evaluate(rows, problem.progress)
                control += _weighted(share, crossed)
                used.append((share, candidate.detach()))
            shifts.append(shift)
        each = torch.stack(shifts, -1)
        shift = _weighted(weights, each).sum(-1)
        mean = problem.average(values) - shift
        constant = mean.detach()[:, None]

        def interpolant(x: Tensor, u: Tensor) -> Tensor:
            parts = (_weighted(share, candidate.control(x, u)) for share, candidate in used)
            return sum(parts, constant.expand(-1, x.shape[1], -1))

        names = [_PLAIN, *(candidate.recipe.name for candidate in pool.candidates)]
        info = {"chosen": _described(names, weights), "distinct_draws": distinct.sizes}
        if not diagnostics:
            return Fit(mean, interpolant, info=info)
        # The candidates extrapolate differently, so their disagreement shows what the draws cannot.
        spread = _weighted(weights, (each - shift[..., None]).detach().square()).sum(-1)
        return Fit(mean, interpolant, values.detach() - distinct.expand(control), spread, info=info)


class _Pool:
    """The candidates fitted to `rows`. The lists of their results start with the plain average's.

    Attributes:
        shifts: (B, k) the average of each one's control variate.
        crossed: (B, m, k) its values when each fold is left out.
    """

    def __init__(self, rows: Rows) -> None:
        batch, m, _ = rows.x.shape
        remedy = "Pass fewer problems or integrands in each call."
        entries = batch * m * (5 * m + 120 * rows.values.shape[-1])
        require(entries, rows.x.device, f"Auto on {batch:,} problem(s) of {m:,} distinct draws", remedy)
        self.rows = rows
        self.candidates: list[Candidate] = []
        self.shifts = [torch.zeros_like(rows.values[:, 0])]
        self.crossed = [torch.zeros_like(rows.values)]

    def fill(self, frame: Frame, draws: int, advance: Callable[[int], object]) -> None:
        """Fit every recipe that suits the rows, which come from so many `draws`."""
        rows, usable = self.rows, self.rows.sizes >= FEWEST
        d = frame(rows.x[:, :1], rows.u[:, :1])[0].shape[-1]
        for recipe in polynomials(frame, rows, d):
            self._add(recipe)
            if len(self.candidates) == 1:
                # A score that is constant breaks Stein's identity for the kernels too.
                usable = usable & (self.candidates[0].recipe.usable == recipe.usable)
        if usable.any():
            wide, _, narrow = (self._add(recipe) for recipe in fixed_kernels(frame, rows, d, usable))
            for recipe in learned_kernels(frame, rows, narrow < wide, usable, draws, advance):
                self._add(recipe)

    @torch.no_grad()
    def weights(self) -> Tensor:
        """(B, k, C) how much each candidate counts for each integrand."""
        rows = self.rows
        residuals = torch.stack([(rows.values - crossed).mT for crossed in self.crossed], 2)
        usable = [rows.sizes > 0, *(candidate.recipe.usable for candidate in self.candidates)]
        return stack(residuals, rows.mass, torch.stack(usable, 1))

    def _add(self, recipe: Recipe) -> Tensor:
        """Fit one recipe, and return the variances (B, k) of its held-out errors."""
        candidate = Candidate.fit(recipe, self.rows)
        shift, crossed = candidate.evaluate(self.rows)
        self.candidates.append(candidate)
        self.shifts.append(shift)
        self.crossed.append(crossed)
        return variance(self.rows.values.detach() - crossed, self.rows.mass.detach())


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

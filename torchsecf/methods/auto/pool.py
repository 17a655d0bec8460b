"""The candidates of one call, and the order in which they are tried."""

from collections.abc import Callable
from dataclasses import replace
from functools import reduce

import torch
from torch import Tensor

from ...draws.modes import find_modes
from ...draws.problem import Problem
from ...draws.whitening import whitened
from ...linalg.memory import require
from ...progress import progress_bar
from ...uncertainty.standard_error import variance_of_average
from .candidates import Candidate, Recipe
from .many import approximate
from .recipes import FEWEST, fixed_kernels, kernel_orders, learned_kernel, polynomials
from .rows import Rows, distinct_rows, remoteness
from .stacking import Outcome, stack, variance

_TRIAL = 1200
_ANCHORS = 4096
_LANDMARKS = 1024
# After its trial, a kernel is fitted in full if its variance is within this factor of the best. Of the
# fixed kernels, only each integrand's favourite is.
_PROMISING = 3


class Pool:
    """The recipes that suit some draws, and their outcomes.

    Attributes:
        rows: Every distinct draw. Control variates are averaged over these.
        anchors: As many of them as one exact solve can take.
        trial: Fewer again, on which kernels are compared first.
        outcomes: On `rows`, starting with the plain average's.
    """

    def __init__(self, problem: Problem, values: Tensor) -> None:
        self.problem, self.values = problem, values
        self.rows, self.distinct = distinct_rows(problem, values)
        self.dimension = len(problem.varying or range(problem.x.shape[-1]))
        self.frame = whitened(problem).detach()
        self.modes = find_modes(problem)
        self.anchors = self._thinned(self.rows, _ANCHORS)
        self.trial = self._thinned(self.anchors, _TRIAL)
        batch, m, k = self.anchors.values.shape
        work = f"Auto on {batch:,} problem(s) of {m:,} distinct draws and {k:,} integrand(s)"
        require(batch * m * (3 * m + 80 * k), values.device, work, "Pass fewer of either in each call.")
        self.outcomes = [Outcome.plain(self.rows)]
        self._waiting: list[tuple[Recipe, Tensor]] = []

    def fill(self, advance: Callable[[int], object]) -> None:
        """Try every recipe that suits the draws."""
        frame, rows, d, usable = self.frame, self.anchors, self.dimension, self.anchors.sizes >= FEWEST
        for recipe in polynomials(frame, rows, d):
            self.add(recipe)
            if len(self.outcomes) == 2:
                # A score that is constant breaks Stein's identity for the kernels too.
                usable = usable & (self.outcomes[1].usable[:, 0] == recipe.usable)
        # Across a valley, a kernel would replace the modes' shares of the draws by a guess.
        usable = usable & ~self.modes.side.any(1)
        if not usable.any():
            return
        wide, medium, narrow = (self.add(recipe) for recipe in fixed_kernels(frame, rows, d, usable))
        varies = (rows.values != 0).any(1) & usable[:, None]
        best, rough = torch.minimum(wide, medium), narrow < torch.minimum(wide, medium)
        # A rough integrand would spoil the kernel for smooth ones, so it is learned from the larger group.
        kind = 2 * (rough & varies).sum(1, keepdim=True) > varies.sum(1, keepdim=True)
        count = int(384 * min(max(self.values.shape[1] / 1000, 1), 4) ** 0.5)
        first = learned_kernel("learned kernel", frame, rows, varies & (rough == kind), kind, count, advance)
        if first is None:
            return
        failed = (self.add(first) > torch.minimum(best, narrow)) & first.usable[:, None]
        rest = varies & (failed | (rough != kind))
        second = learned_kernel("second learned kernel", frame, rows, rest, ~kind, count // 2, advance)
        if second is not None:
            self.add(second)

    def add(self, recipe: Recipe) -> Tensor:
        """Try one recipe, and return the variances (B, k) of its held-out values."""
        if recipe.gram is None or self.trial is self.rows:
            self.outcomes.append(self._outcome(recipe))
            return variance(self.outcomes[-1].held_out, self.rows.mass)
        with torch.no_grad():
            small = replace(recipe, orders=recipe.orders.minimum(kernel_orders(self.trial, self.dimension)))
            outcome = Candidate.fit(small, self.trial).evaluate(self.trial)
        found = variance(outcome.held_out, self.trial.mass).where(outcome.usable, torch.inf)
        self._waiting.append((recipe, found))
        return found

    def extend(self) -> None:
        """Fit the kernels that did well in their trial to more of the draws."""
        if not self._waiting:
            return
        best = reduce(torch.fmin, (found for _, found in self._waiting))
        best_fixed = reduce(torch.fmin, (found for recipe, found in self._waiting if not recipe.learned))
        complete = (self.trial.sizes == self.rows.sizes)[:, None]
        with progress_bar(len(self._waiting), "Auto: fitting", self.problem.progress) as advance:
            for recipe, found in self._waiting:
                promising = (found < _PROMISING * best) & ((found == best_fixed) | recipe.learned)
                if (usable := promising | (complete & found.isfinite())).any():
                    self.outcomes.append(replace(self._outcome(recipe), usable=usable))
                advance(1)
        # With draws to spare, a few landmarks fitted to all of them do better than the anchors alone.
        many = self.rows.sizes > 2 * _ANCHORS
        learned = [recipe for recipe, _ in self._waiting if recipe.learned]
        if learned and (usable := many & learned[0].usable).any():
            landmarks = self._thinned(self.anchors, _LANDMARKS)
            recipe = replace(learned[0], usable=usable)
            self.outcomes += approximate(recipe, self.problem, self.values, landmarks, self.distinct)

    @torch.no_grad()
    def weights(self) -> Tensor:
        """(B, k, C) how much each outcome counts for each integrand."""
        errors = [variance_of_average(self.problem, self.by_draw(o.held_out)) for o in self.outcomes]
        return stack(self.outcomes, torch.stack(errors, -1), self.rows.mass, self.modes.lumpy)

    def by_draw(self, held_out: Tensor) -> Tensor:
        """(B, m, k) to (B, n, k). The values of a noisy integrand may differ between repeats of a draw."""
        if self.distinct.slot is None:
            return held_out
        return self.values - self.distinct.expand(self.rows.values - held_out)

    def _outcome(self, recipe: Recipe) -> Outcome:
        progress = False if self.anchors is self.rows else self.problem.progress
        return Candidate.fit(recipe, self.anchors).evaluate(self.rows, progress)

    def _thinned(self, rows: Rows, count: int) -> Rows:
        with torch.no_grad():
            priority = remoteness(*self.frame(rows.x, rows.u)) * rows.mass.sqrt()
        return rows.thinned(count, priority)

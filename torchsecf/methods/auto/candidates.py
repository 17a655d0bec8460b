"""Which fits `Auto` tries, cheapest first. docs/default.md has their table."""

from collections.abc import Callable
from dataclasses import replace

import torch
from torch import Tensor

from ...draws.folds import Rows
from ...draws.modes import find_modes
from ...draws.problem import Problem
from ...draws.whitening import Frame, whitened
from ...solvers.polynomials import DRAWS_PER_TERM
from ...transport.conditional import Conditional, conditionals
from ...uncertainty.autocorrelation import FEWEST_EFFECTIVE
from ...uncertainty.doubts import CLOSE
from ...uncertainty.fit import Fit
from .fitting import fit, fit_out_of_fold, joined, plain
from .kernels import fixed_kernel, learned_kernels
from .polynomials import POLYNOMIAL_SHARE, pairs, polynomial
from .stacking import Stack
from .unit_terms import fit_unit_terms
from .warped import FEW_DIMENSIONS

#: The name of the candidate that needs the map.
HIERARCHICAL = "hubs and units"
_LANDMARKS = 1024  # every draw of a usual chain; the cost for each draw grows with the square
_MOST_FOR_KERNEL = 32  # dimensions; in more, no draw is near another, and a kernel is only a polynomial


def candidates(problem: Problem, rows: Rows, advance: Callable[[int], object]) -> Stack:
    """Fit one candidate after another, until every integrand is precise enough."""
    frame, smooth = whitened(problem).detach(), problem.integrands.smooth
    stack, usable = Stack(rows), _scores_vary(problem, rows) & (rows.sizes >= FEWEST_EFFECTIVE)
    enough = CLOSE * stack.least
    if smooth and (columns := polynomial(frame, rows)).width:
        stack.add("polynomial", fit(columns, rows), usable)
    advance(1)

    # Across a valley, a flexible fit would replace the modes' shares of the draws by a guess.
    usable = usable & ~find_modes(problem).side.any(1, keepdim=True) & stack.above(enough)
    if not usable.any():
        return stack
    # Where an integrand has kinks, the pairs add nothing to a fit on the hubs.
    wants_pairs = smooth or not all(view and view.transport.hubs for view in conditionals(problem))
    if wants_pairs and (columns := pairs(frame, rows)).width:
        stack.add("pairs", fit(columns, rows), usable)
    kernels_on_hubs = _add_hierarchical(stack, problem, usable & stack.above(enough), enough)
    advance(1)

    if frame.dimension(rows.x) <= (_MOST_FOR_KERNEL if smooth else FEW_DIMENSIONS):
        _add_kernels(stack, frame, usable & ~(kernels_on_hubs & smooth), _LANDMARKS, smooth, enough)
    return stack


def _scores_vary(problem: Problem, rows: Rows) -> Tensor:
    """Say whether every score varies, (B, 1). A constant one, as inside a boundary, breaks the identity."""
    u = Frame(problem.varying)(rows.x, rows.u)[1].detach()
    return ((u.amax(1) - u.amin(1) > 1e-5 * u[:, 0].abs()) | (u[:, 0] == 0)).all(1, keepdim=True)


def _add_hierarchical(stack: Stack, problem: Problem, usable: Tensor, enough: Tensor) -> Tensor:
    """Fit each `usable` (B, 1) problem through its own map, and mark (B, 1) those whose hubs got kernels."""
    rows, smooth, d = stack.rows, problem.integrands.smooth, whitened(problem).dimension(problem.x)
    rivals = stack.least * (d > FEW_DIMENSIONS if smooth else torch.inf)
    fits, on_hubs = {}, torch.zeros_like(usable)
    for b, active in enumerate(usable[:, 0].tolist()):
        view = conditionals(problem)[b] if active else None
        # With no hubs and draws to spare, the map is a linear fit whose noise no fold would show.
        if view and (view.transport.hubs or (smooth and d * DRAWS_PER_TERM > len(view.z))):
            fits[b], on_hubs[b] = _hierarchical(view, rows.problem(b), problem, rivals[b], enough[b])
    if fits:
        every = [fits[b] if b in fits else plain(rows.problem(b)) for b in range(len(usable))]
        fitted = torch.stack([own & (b in fits) for b, own in enumerate(usable)])
        stack.add(HIERARCHICAL, joined(every), fitted)
    return on_hubs


def _hierarchical(
    view: Conditional, rows: Rows, problem: Problem, rival: Tensor, enough: Tensor
) -> tuple[Fit, Tensor | bool]:
    """Fit the unit terms of one problem, and then fit what they leave on the hubs.

    It also says whether it was ahead of the squared errors `rival` (k,), and so went on to kernels.
    """
    functions, smooth = problem.integrands.functions, problem.integrands.smooth
    units, rest = fit_unit_terms(view, rows, functions) if smooth else (plain(rows), rows.values)
    if not view.transport.hubs:
        return units, False
    hubs = Rows(view.hubs[None], view.hub_scores[None], rest, rows.mass)
    # A map can overflow on a fold that it has not seen. The fits then get no weight, but must not raise.
    h, score = (t.detach()[:, view.learning_rows].nan_to_num(0).clamp(-1e8, 1e8) for t in (hubs.x, hubs.u))
    frame, stack = whitened(Problem(h, score).all_distinct()), Stack(hubs)
    stack.add("polynomial", fit(polynomial(frame, hubs, POLYNOMIAL_SHARE), hubs, noisy=True), hubs.sizes > 0)
    ahead = (stack.least / rival).log().nan_to_num(0).mean(1, keepdim=True) < 0
    _add_kernels(stack, frame, ahead, _LANDMARKS // 4, smooth, enough)
    second = stack.combined(stack.weights())
    on_units, level, on_hubs = units.interpolant, units.mean.detach(), second.interpolant

    def interpolant(x: Tensor, u: Tensor) -> Tensor:
        there = view.at(x[0], u[0])
        return on_units(x, u) - level + on_hubs(there.hubs[None], there.hub_scores[None])

    return replace(second, interpolant=interpolant, jackknife=units.jackknife + second.jackknife), ahead[0]


def _add_kernels(
    stack: Stack, frame: Frame, usable: Tensor, landmarks: int, smooth: bool, enough: Tensor
) -> None:
    """Fit the fixed kernel and then the learned one, while a squared error is above `enough` (B, k)."""
    rows, d = stack.rows, frame.dimension(stack.rows.x)
    if (usable := usable & stack.above(enough)).any():
        stack.add("kernel", fit(fixed_kernel(frame, rows, landmarks // 2), rows), usable)
    usable = usable & stack.above(enough) & (rows.sizes >= 4 * max(DRAWS_PER_TERM, d))
    if smooth and usable.any():
        stack.add("learned kernel", fit_out_of_fold(learned_kernels(frame, rows, landmarks), rows), usable)

"""Choosing a lengthscale: the paper's cross-validation, and the median heuristic."""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from ..errors import check_positive, warn
from ..kernels.gram import Gram
from ..kernels.median import MOST_POINTS, median_lambda
from ..linalg.tiling import as_list, wants_gradient
from ..progress import progress_bar
from ..uncertainty.fit import merged
from .solver import Setting, Solved, Solver

Tune = str | bool | Sequence[float]

_PAPER_GRID = tuple(10 ** (power / 2) for power in range(-3, 3))  # the paper's λ, from 10^-1.5 to 10


def check_tune(tune: Any) -> Tune:
    """Check `tune`, and give it as one of the words, False, or a tuple of lengthscales."""
    tune = tune.tolist() if hasattr(tune, "tolist") else tune
    if tune is False or (isinstance(tune, str) and tune in ("auto", "cv", "median")):
        return tune
    if isinstance(tune, str) or not isinstance(tune, Iterable) or not (tune := tuple(tune)):
        raise ValueError(
            f'tune must be "auto", "cv", "median", a list of lengthscales or False, not {tune!r}.'
        )
    return tuple(check_positive("Each lengthscale in tune", value) for value in tune)


def candidates(gram: Gram, tune: Tune, setting: Setting, enough: bool) -> tuple[list[Gram], dict[str, Any]]:
    """List the kernels to choose from, with a note for `info`. `enough` says if folds can be left out."""
    if tune is False:
        return [gram], {}
    grid = _PAPER_GRID if tune == "cv" else tune if isinstance(tune, tuple) else ()
    if len(grid) > 1 and not enough:
        warn(
            "There are too few distinct draws to cross-validate the lengthscale, so the median heuristic set "
            'it. Pass tune="median", lower the order, or draw more.'
        )
        grid = ()
    if grid:
        grams = [gram.at(setting.x.new_full((1, 1, 1), value), paper=tune == "cv") for value in grid]
    else:
        x, u, mask = setting.problem.evenly_spaced(MOST_POINTS)
        grams = [gram.at(median_lambda(setting.frame(x, u)[0], mask), paper=True)]
    info: dict[str, Any] = {"tune": "cv" if len(grid) > 1 else "given" if grid else "median"}
    if len(grams) == 1:
        info["lengthscale"] = grams[0].tuned_lengthscale().expand(len(setting.x))
    return grams, info


def cross_validate(solver: Solver, grams: list[Gram], values: Tensor, setting: Setting) -> Solved:
    """Pick for each of `values` (B, m, k) the fit whose left-out residuals have the least sum of squares."""
    problem, weights = setting.problem, setting.weights
    choice = torch.zeros_like(values[:, 0], dtype=torch.long)
    least = torch.full_like(values[:, 0], torch.inf)
    best: Solved | None = None
    show = False if problem.ranks.rank else problem.progress
    with torch.no_grad(), progress_bar(len(grams), "Cross-validation", show) as advance:
        for number, gram in enumerate(grams):
            solved = solver.solve(gram, values, True)
            assert solved.residuals is not None
            squares = solved.residuals.square()
            error = problem.ranks.sum((squares if weights is None else squares * weights[..., None]).sum(1))
            better = error < least
            solved.info["lengthscale"] = gram.tuned_lengthscale()[:, None].expand_as(error)
            best = merged(better, solved, best)
            choice, least = choice.masked_fill(better, number), error.where(better, least)
            advance(1)
    assert best is not None
    inputs = (values, setting.x, setting.u, setting.design.columns, weights, *grams[0].parameters)
    if not wants_gradient(*inputs):
        return best
    # Solving the winners again costs less than keeping a graph for every candidate.
    mean = best.mean
    for number in as_list(choice.unique()):
        mean = solver.solve(grams[number], values, False).mean.where(choice == number, mean)
    return replace(best, mean=mean)

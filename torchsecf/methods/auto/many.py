"""A recipe fitted to all of a great many draws, by ASECF's solver."""

from dataclasses import replace

import torch
from torch import Tensor

from ...draws.problem import Problem
from ...draws.repeats import Distinct
from ...solvers.design import UndefinedEstimateError, build_design
from ...solvers.landmarks import Landmarks
from ...solvers.nystrom import Nystrom
from ...solvers.polynomials import Family
from ...solvers.solver import Setting
from .candidates import Recipe, affordable
from .rows import Rows
from .stacking import Outcome

# The most entries in the polynomial part, which is held whole.
_MOST_ENTRIES = 2**24


def approximate(
    recipe: Recipe, problem: Problem, values: Tensor, landmarks: Rows, layout: Distinct
) -> list[Outcome]:
    """The outcome for `values` (B, n, k) on the rows of `layout`, or none if the estimate is undefined."""
    distinct, frame = problem.distinct, recipe.frame
    if distinct.slot is not None:
        # The solver counts a repeated draw once, which would bias the estimate of a rough integrand.
        each = torch.ones_like(values[..., 0]) if problem.weights is None else problem.weights
        problem = replace(problem, weights=distinct.expand(distinct.total(each[..., None]))[..., 0])
    x, u = distinct.select(problem.x), distinct.select(problem.u)
    columns = torch.full_like(recipe.orders, min(_MOST_ENTRIES // values.shape[1], landmarks.x.shape[1] // 3))
    family = Family(int(affordable(landmarks.x.shape[-1], columns).max()))
    try:
        design = build_design(
            family, problem, frame, x, u, None if distinct.mask is None else distinct.mask.to(x)
        )
    except UndefinedEstimateError:
        return []
    setting = Setting(problem, family, frame, *frame(x, u), design, nugget=0.0, diagnostics=False)
    mask = None if landmarks.present.all() else landmarks.present
    solver = Nystrom(setting, Landmarks(landmarks.x, landmarks.u, mask), tol=1e-6)
    assert recipe.gram is not None
    solved = solver.solve(recipe.gram, distinct.average(values), leave_out=True)
    assert solved.control is not None
    kernel_part, polynomial, slopes = solved.kernel_part, design.at, solved.coefficients[:, :-1]

    def control(x: Tensor, u: Tensor) -> Tensor:
        return kernel_part(*frame(x, u)) + polynomial(x, u)[..., :-1] @ slopes

    held_out = layout.average(values.detach() - distinct.expand(solved.control))
    usable = recipe.usable[:, None] & (solved.info["residual"] < 1e-4)
    moves = torch.zeros_like(held_out[:, :1])
    return [Outcome(f"{recipe.name} by ASECF", control, solved.mean, held_out, moves, usable)]

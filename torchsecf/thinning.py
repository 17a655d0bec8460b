"""How well draws represent their target, and which few of them represent it best."""

from typing import Any

import torch
from torch import Tensor

from .adapters import as_draws
from .draws.draws import Draws
from .draws.inputs import as_result
from .draws.problem import Problem
from .errors import check_integer
from .kernels.binding import bind
from .kernels.gram import Gram
from .kernels.median import MOST_POINTS, median_lambda
from .kernels.radial import RadialGram
from .kernels.rq import RQ
from .linalg.tiling import slab_size, split
from .solvers.discrepancy import choose, discrepancy


def ksd(draws: Any, kernel: Any = None, *, progress: bool | None = None) -> Tensor:
    """Compute the kernel Stein discrepancy sqrt(w'K0 w), with w = 1/n or the normalised importance weights.

    Time grows as n², and memory does not. Values compare only under one kernel, so pass one to compare
    two samples.

    Args:
        draws: `Draws` or a finished `MCMC`.
        kernel: A Stein kernel, used as it is. The default is the first-order inverse multiquadric, with the
            median heuristic's lengthscale.
        progress: Whether to show a bar; None shows it once the work has taken a couple of seconds.

    Returns:
        `(...)`, one value for each problem of the batch. It is differentiable in the points, the scores, the
        weights and the kernel, with the default's lengthscale held constant.
    """
    draws = as_draws(draws, progress)
    problem = _problem(draws, "ksd")
    x, weights = problem.x, problem.weights
    if weights is None:
        weights = x.new_full(x.shape[:2], 1 / x.shape[1])
    value = discrepancy(_gram(kernel, problem), x, problem.u, weights, progress)
    return as_result(value.reshape(draws.samples.shape[:-2]), draws.samples)


def thin(draws: Any, m: int, kernel: Any = None, *, progress: bool | None = None) -> Tensor:
    """Choose m draws by Stein thinning: one at a time, each leaving the least kernel Stein discrepancy.

    The chosen draws represent the target with equal weights, whatever the draws came from. So importance
    weights play no part, except that a draw of weight zero is never chosen. Time grows as n m.

    A draw may be chosen more than once. `draws`, `kernel` and `progress` are as for `ksd`.

    Returns:
        `(..., m)` indices into the draws, chains concatenated. Its first k are the answer for m = k.
    """
    m = check_integer("m", m, 1)
    draws = as_draws(draws, progress)
    with torch.no_grad():
        problem = _problem(draws, "thin")
        barred = None
        if draws.log_weights is not None:
            barred = draws.log_weights.isneginf().reshape(problem.x.shape[:2]).to(problem.x.device)
        chosen = choose(_gram(kernel, problem), problem.x, problem.u, m, barred, progress)
    return chosen.reshape(*draws.samples.shape[:-2], m).to(draws.samples.device)


def _problem(draws: Draws, name: str) -> Problem:
    if draws.process_group is not None:
        raise ValueError(f"{name} needs every pair of draws. Gather them on one rank, with no process_group.")
    return Problem.of(draws)


def _gram(kernel: Any, problem: Problem) -> Gram:
    if kernel is not None:
        return bind(kernel, problem.x, batch=problem.batch)
    if problem.distinct.fewest < 2:
        raise ValueError(
            "The median heuristic needs two distinct draws, and every draw is the same point. Run the "
            "sampler for longer, or pass a kernel."
        )
    x, _, mask = problem.evenly_spaced(MOST_POINTS)
    groups = split(len(x), slab_size(x.device) // x.shape[1] ** 2)
    lengthscale = torch.cat([median_lambda(x[rows], None if mask is None else mask[rows]) for rows in groups])
    # The kernel is (1 + r²/λ²)^-1/2, whose lengthscale is λ itself.
    return RadialGram(RQ(alpha=0.5), 1, lengthscale)

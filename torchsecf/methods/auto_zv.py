"""Polynomial control variates, with the order and the penalty chosen by cross-validation."""

from contextlib import suppress
from dataclasses import replace

import torch
from torch import Tensor

from ..draws.problem import Problem
from ..linalg.memory import fits
from ..solvers.design import UndefinedEstimateError
from ..solvers.polynomials import count_monomials
from ..uncertainty.fit import Fit, merged
from .base import Method
from .zv import ZV, check_penalisable

_HIGHEST_ORDER = 10  # ends the search in few dimensions, where the limits below do not
_MOST_COLUMNS, _MOST_ENTRIES = 2500, 3 * 10**7  # bound the time and memory of an order above the first
_COPIES = 6  # roughly how many matrices of the basis's size a fit holds
_DRAWS_PER_COLUMN = 5  # with so many, trying one more order is cheap and unlikely to overfit
_EXACT = 1e-20  # a fit that leaves less than this share of the variance is exact, but for rounding


class AutoZV(Method):
    """`ZV` with its order, and least squares or the lasso, chosen for each integrand (South et al. 2019).

    The order rises from one while the error on five contiguous folds falls. `info` holds the `order` that
    was chosen and whether the `lasso` was. It has no gradient and no cubature weights.
    """

    def _fit(self, problem: Problem, values: Tensor, diagnostics: bool) -> Fit:
        check_penalisable(self, problem, values)
        n, d = values.shape[1], len(problem.varying or range(problem.x.shape[2]))
        draws, floor = problem.distinct.fewest, _EXACT * _variance(problem, values)
        least, best_order = torch.full_like(floor, torch.inf), torch.zeros_like(floor, dtype=torch.long)
        best: Fit | None = None
        for order in range(1, _HIGHEST_ORDER + 1):
            size = count_monomials(d, order)
            small = size <= _MOST_COLUMNS and size * n <= _MOST_ENTRIES
            if order > 1 and not (small and fits(_COPIES * len(values) * size * n, values.device)):
                break
            # By symmetry one order may add nothing, so look past it where that is cheap.
            rising = order - best_order <= (2 if _DRAWS_PER_COLUMN * size <= draws else 1)
            lower = best.mean if best and order > 2 else None
            for penalty in None, "lasso":
                active, fit = rising & (least > floor), None
                # The lasso at the first order is always defined. It spends no time on an integrand of zeros.
                with suppress(*([UndefinedEstimateError] if best or penalty is None else [])):
                    if active.any():
                        fit = ZV(order, penalty=penalty)._fit(problem, values * active[:, None], True)
                if fit is None or fit.held_out is None:
                    continue
                error = _variance(problem, fit.held_out).nan_to_num(torch.finfo(values.dtype).max)
                better = active & (error < least)
                least, best_order = error.where(better, least), best_order.masked_fill(better, order)
                info = {"order": best_order, "lasso": torch.full_like(better, penalty is not None)}
                # What a cubic or more leaves lies beyond the draws, where no fold sees it. As in any series,
                # the last term stands for that remainder.
                last = 0 if lower is None else (fit.mean - lower).square() * (error > floor)
                best = merged(better, replace(fit, jackknife=fit.jackknife + last, info=info), best)
        assert best is not None
        return best


def _variance(problem: Problem, series: Tensor) -> Tensor:
    return problem.average((series - problem.average(series)[:, None]).square())

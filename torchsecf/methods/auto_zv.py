"""Polynomial control variates, with the order and the penalty chosen by cross-validation."""

from contextlib import suppress
from dataclasses import dataclass

import torch
from torch import Tensor

from ..draws.problem import Problem
from ..linalg.memory import fits
from ..solvers.design import UndefinedEstimateError
from ..solvers.polynomials import count_monomials
from ..uncertainty.fit import Fit
from .base import Method
from .zv import ZV, check_penalisable

_HIGHEST_ORDER = 10  # ends the search in few dimensions, where the limits below do not
_MOST_COLUMNS, _MOST_ENTRIES = 2500, 3 * 10**7  # bound the time and memory of an order above the first
_COPIES = 6  # roughly how many matrices of the basis's size a fit holds
_DRAWS_PER_COLUMN = 5  # with so many, trying one more order is cheap and unlikely to overfit
_EXACT = 1e-20  # a fit that leaves less than this share of the variance is exact, but for rounding


@dataclass(frozen=True)
class _Candidate:
    """A method's `fit` to the integrands `columns` (j,), and where (B, j) it beat all before it."""

    method: ZV
    fit: Fit
    columns: Tensor
    better: Tensor


class AutoZV(Method):
    """`ZV` with its order, and least squares or the lasso, chosen for each integrand (South et al. 2019).

    The order rises from one while the error on five contiguous folds falls. `info` holds the `order` that
    was chosen and whether the `lasso` was. It has no gradient and no cubature weights.
    """

    def _fit(self, problem: Problem, values: Tensor, diagnostics: bool) -> Fit:
        check_penalisable(self, problem, values)
        candidates = _search(problem, values)

        def gather(parts: list[Tensor]) -> Tensor:
            """(B, q, k) from each candidate's (B, q, j). The first covers every integrand."""
            result = parts[0].clone()
            for one, part in zip(candidates[1:], parts[1:], strict=True):
                result[..., one.columns] = part.where(one.better[:, None], result[..., one.columns])
            return result

        def chosen(settings: list[int]) -> Tensor:
            pairs = zip(candidates, settings, strict=True)
            return gather([one.columns.new_full(one.better[:, None].shape, s) for one, s in pairs])[:, 0]

        interpolants = [one.fit.interpolant for one in candidates]
        held_out = [one.fit.held_out for one in candidates if one.fit.held_out is not None]
        jackknife = [
            one.fit.jackknife[:, None] for one in candidates if isinstance(one.fit.jackknife, Tensor)
        ]
        info = {
            "order": chosen([one.method.order for one in candidates]),
            "lasso": chosen([one.method.penalty is not None for one in candidates]).bool(),
        }
        return Fit(
            gather([one.fit.mean[:, None] for one in candidates])[:, 0],
            lambda x, u: gather([interpolant(x, u) for interpolant in interpolants]),
            gather(held_out) if diagnostics else None,
            gather(jackknife)[:, 0] if diagnostics else 0.0,
            info=info,
        )


def _search(problem: Problem, values: Tensor) -> list[_Candidate]:
    """The fits that were at some time the best for some integrand, in the order that they were tried."""
    n, d = values.shape[1], len(problem.varying or range(problem.x.shape[2]))
    draws, floor = problem.distinct.fewest, _EXACT * _variance(problem, values)
    least, best_order = torch.full_like(floor, torch.inf), torch.zeros_like(floor)
    candidates: list[_Candidate] = []
    for order in range(1, _HIGHEST_ORDER + 1):
        size = count_monomials(d, order)
        small = size <= _MOST_COLUMNS and size * n <= _MOST_ENTRIES
        if order > 1 and not (small and fits(_COPIES * len(values) * size * n, values.device)):
            break
        # By symmetry one order may add nothing, so look past it where that is cheap.
        rising = order - best_order <= (2 if _DRAWS_PER_COLUMN * size <= draws else 1)
        for method in ZV(order), ZV(order, penalty="lasso"):
            active = rising & (least > floor)
            if not active.any():
                return candidates
            columns = active.any(0).nonzero()[:, 0]
            fit = None
            # The lasso at the first order is always defined.
            with suppress(*([UndefinedEstimateError] if candidates or method.penalty is None else [])):
                fit = method._fit(problem, values[..., columns], True)
            if fit is None or fit.held_out is None:
                continue
            error = _variance(problem, fit.held_out).nan_to_num(torch.finfo(values.dtype).max)
            better = active[:, columns] & (error < least[:, columns])
            if better.any():
                candidates.append(_Candidate(method, fit, columns, better))
                least[:, columns] = error.where(better, least[:, columns])
                best_order[:, columns] = best_order[:, columns].masked_fill(better, order)
    return candidates


def _variance(problem: Problem, series: Tensor) -> Tensor:
    return problem.average((series - problem.average(series)[:, None]).square())

"""The one ridge regression: β = (X'X + diag(penalty))⁻¹ X'y, with all the folds and without each.

A cross-fitted result has F + 1 sets of slopes along its first dimension. Set b was fitted without fold b, and
the last with every fold.
"""

import torch
from torch import Tensor
from torch.linalg import solve_triangular

from .cholesky import solve_cholesky
from .columns import failed, ridge_factor


def solve_ridge(gram: Tensor, moments: Tensor, penalty: Tensor | float = 0.0) -> Tensor:
    """Solve for the slopes (..., p, k), from X'X (..., p, p), X'y (..., p, k) and a `penalty` (..., p)."""
    return solve_cholesky(ridge_factor(gram, penalty), moments)


def cross_fit(grams: Tensor, moments: Tensor, penalty: Tensor | float = 0.0) -> Tensor:
    """Cross-fit slopes (F + 1, ..., p, k) from each fold's X'X (F, ..., p, p) and X'y (F, ..., p, k)."""
    return solve_ridge(without_each(grams), without_each(moments), penalty)


def without_each(sums: Tensor) -> Tensor:
    """Add up the folds' `sums` (F, ...) without each fold, and then with all, to give (F + 1, ...)."""
    # Adding up the other folds is safer than subtracting one that may hold an outlier.
    kept = 1 - torch.eye(len(sums) + 1, len(sums), dtype=sums.dtype, device=sums.device)
    return torch.tensordot(kept, sums, 1)  # type: ignore[no-any-return]


def regress(columns: Tensor, targets: Tensor, penalty: Tensor | float = 0.0) -> tuple[Tensor, Tensor]:
    """Regress `targets` (..., F, r, k) on `columns` (..., F, r, p), in F folds of r rows.

    It gives the slopes (..., p, k), and those without each fold (..., F, p, k), which have no graph.
    With more columns than rows in a fold, Woodbury's identity saves the refits. Let CC' = X'X + penalty and
    Z = XC⁻ᵀ. Leaving out fold b takes C⁻ᵀZ_b'(I - Z_bZ_b')⁻¹e_b from the slopes, where e are the residuals.
    """
    folds, rows, width = columns.shape[-3:]
    if width <= rows:
        grams, moments = ((columns.mT @ t).movedim(-3, 0) for t in (columns, targets))
        each = cross_fit(grams, moments, penalty)
        return each[-1], each[:-1].detach().movedim(0, -3)
    x, y = columns.flatten(-3, -2), targets.flatten(-3, -2)
    factor = ridge_factor(x.mT @ x, penalty)
    slopes = solve_cholesky(factor, x.mT @ y)
    with torch.no_grad():
        z = solve_triangular(factor.mT, x, upper=True, left=False)
        z, residuals = (t.unflatten(-2, (folds, rows)) for t in (z, y - x @ slopes))
        deleted = ridge_factor(torch.eye(rows, dtype=z.dtype, device=z.device) - z @ z.mT)
        # With a leverage of one, a fold cannot be left out, and its residuals would look perfect.
        errors = solve_cholesky(deleted, residuals).masked_fill_(failed(deleted), torch.nan)
        # C⁻ᵀ goes on whichever side is narrower.
        few = errors.shape[-1] < rows
        narrow = (errors.mT @ z if few else z).flatten(-3, -2)
        back = solve_triangular(factor, narrow, upper=False, left=False)
        change = back.unflatten(-2, (folds, -1)).mT
        change = change if few else change @ errors
        return slopes, change.neg_().add_(slopes.unsqueeze(-3))

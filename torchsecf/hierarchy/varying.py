"""Varying-coefficient regression: yⱼ ≈ Σᵣ θⱼᵣ(h) bⱼᵣ, for every column j at once.

Each regressor b belongs to its own column, and θⱼᵣ = Σₐ θⱼᵣₐ ψₐ(h) uses terms ψ that the columns share. So
every block of every column's Gram matrix comes from one matrix product, and no design is ever built.
"""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from ..linalg.cholesky import solve_cholesky
from ..linalg.columns import ridge_factor
from .hub_basis import HubBasis, Table, Terms, strictness

POOLED = 128  # columns that choose the shared terms; more would cost time and choose the same
# A coefficient with t-statistic t is shrunk by t² / (t² + this): to a quarter if it is noise.
_SHRINKAGE = 3.0


class Varying(NamedTuple):
    """For each regressor, its terms and their coefficients (d, a)."""

    terms: list[Terms]
    slopes: Sequence[Tensor]

    @classmethod
    def fit(
        cls,
        regressors: Sequence[Tensor],
        targets: Tensor,
        basis: HubBasis,
        counts: Sequence[int],
        start: Sequence[Terms] = (),
        rounds: int = 1,
        offset: Tensor | float = 0.0,
    ) -> "Varying":
        """Fit `targets` on `regressors`, each (n, d), growing from the terms `start` to `counts` of them."""
        terms = [*start, *[basis.constant] * (len(regressors) - len(start))]
        stride, whole, targets = -(-targets.shape[1] // POOLED), targets, targets - offset
        some, wanted = [b[:, ::stride] for b in regressors], targets[:, ::stride]
        for done in range(1, rounds + 1):
            residuals = wanted - cls._solve(some, wanted, basis.table, terms).predict(basis.table, some)
            level = strictness(residuals, whole[:, ::stride])
            parts = zip(some, counts, terms, strict=True)
            terms = [
                basis.choose(residuals * b, count * done // rounds, own, level) for b, count, own in parts
            ]
        return cls._solve(regressors, targets, basis.table, terms)

    @classmethod
    def _solve(
        cls, regressors: Sequence[Tensor], targets: Tensor, table: Table, terms: list[Terms]
    ) -> "Varying":
        psi = [table(own) for own in terms]
        matrix, right = gram(regressors, psi), moments(regressors, psi, targets[..., None])
        squares = targets.square().sum(0)
        ridge = adaptive_ridge(matrix, right, squares[:, None], len(targets))
        slopes = solve_cholesky(ridge_factor(matrix, ridge), right)[..., 0]
        return cls(terms, slopes.split([p.shape[1] for p in psi], 1))

    def first(self, count: int) -> "Varying":
        """The part of the fit that belongs to the first `count` regressors."""
        return Varying(self.terms[:count], self.slopes[:count])

    def coefficients(self, table: Table) -> list[Tensor]:
        """Each θ, (n, d)."""
        return [table(terms) @ slopes.T for terms, slopes in zip(self.terms, self.slopes, strict=True)]

    def predict(self, table: Table, regressors: Sequence[Tensor]) -> Tensor:
        """(n, d) the fitted values."""
        first, *rest = (theta * b for theta, b in zip(self.coefficients(table), regressors, strict=True))
        return sum(rest, first)

    def gradient(self, table: Table, weights: Sequence[Tensor]) -> Tensor:
        """(n, q) Σⱼᵣ `weights`ⱼᵣ ∇θⱼᵣ(h), for one (n, d) of `weights` a regressor."""
        parts = [
            table.gradient(terms, w @ slopes)
            for terms, slopes, w in zip(self.terms, self.slopes, weights, strict=True)
        ]
        return torch.stack(parts).sum(0)


def gram(regressors: Sequence[Tensor], psi: Sequence[Tensor]) -> Tensor:
    """(..., d, p, p) each column's X'X, from `regressors` (..., n, d) and their terms `psi` (..., n, a)."""
    rows: list[list[Tensor]] = []
    for r, (b, p) in enumerate(zip(regressors, psi, strict=True)):
        row = [earlier[r].mT for earlier in rows]
        for c, s in zip(regressors[r:], psi[r:], strict=True):
            products = (p[..., None] * s[..., None, :]).flatten(-2)
            row.append(((b * c).mT @ products).unflatten(-1, (p.shape[-1], -1)))
        rows.append(row)
    return torch.cat([torch.cat(row, -1) for row in rows], -2)


def moments(regressors: Sequence[Tensor], psi: Sequence[Tensor], targets: Tensor) -> Tensor:
    """(..., d, p, m) each column's X'y, for m `targets` (..., n, d, m) a column."""
    pairs = zip(regressors, psi, strict=True)
    parts = torch.cat([p.mT @ (b[..., None] * targets).flatten(-2) for b, p in pairs], -2)
    return parts.view(*parts.shape[:-1], *targets.shape[-2:]).transpose(-3, -2)


@torch.no_grad()
def adaptive_ridge(matrix: Tensor, right: Tensor, squares: Tensor, n: int) -> Tensor:
    """(d, p) a penalty of s²/θ̂² on each coefficient, which vanishes as a fit becomes exact.

    `matrix` (d, p, p), `right` (d, p, m) and `squares` (d, m) are X'X, X'y and y'y, from `n` draws.
    """
    slopes = solve_cholesky(ridge_factor(matrix), right)
    variance = (squares - (slopes * right).sum(1)).maximum(1e-16 * squares) / max(n - matrix.shape[1], 1)
    ridge: Tensor = _SHRINKAGE / (slopes.square() / variance.clamp_min(1e-100)[:, None]).mean(-1).clamp_min(
        1e-100
    )
    return ridge

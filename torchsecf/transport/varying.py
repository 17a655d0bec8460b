"""Varying-coefficient regression: yⱼ ≈ Σᵣ θⱼᵣ(h) bⱼᵣ, for every column j at once.

Each regressor b belongs to its own column, and θⱼᵣ = Σₐ θⱼᵣₐ ψₐ(h) uses terms ψ that the columns share. So
every block of every column's Gram matrix comes from one matrix product, and no design is ever built.
"""

from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from ..draws.folds import FOLDS, by_fold
from ..linalg.ridge import solve_ridge, without_each
from ..linalg.tiling import slab_size, split
from .basis import HubBasis, HubTable, HubTerms

#: For all the regressors of a column together: each costs a thousand draws 0.1% of their variance.
MOST_TERMS = 36
_POOLED = 24  # columns that choose the shared terms; more would cost time and choose the same

Regression = tuple[Sequence[Tensor], Tensor]  # regressors and targets, each (n, d)


class VaryingDesign(NamedTuple):
    """`regressors`, each (..., n, d), and their terms `psi`, each (..., n, a); p terms in all."""

    regressors: Sequence[Tensor]
    psi: Sequence[Tensor]

    def gram(self) -> Tensor:
        """Form each column's X'X, (..., d, p, p)."""
        rows: list[list[Tensor]] = []
        for r, (b, p) in enumerate(zip(*self, strict=True)):
            row = [earlier[r].mT for earlier in rows]
            for c, s in zip(self.regressors[r:], self.psi[r:], strict=True):
                products = (p[..., None] * s[..., None, :]).flatten(-2)
                row.append(((b * c).mT @ products).unflatten(-1, (p.shape[-1], -1)))
            rows.append(row)
        return torch.cat([torch.cat(row, -1) for row in rows], -2)

    def moments(self, targets: Tensor) -> Tensor:
        """Form each column's X'y, (..., d, p, m), for `targets` (m, ..., n, d)."""
        return torch.cat([(b * targets).mT @ p for b, p in zip(*self, strict=True)], -1).movedim(0, -1)

    def predict(self, slopes: Tensor) -> Tensor:
        """Predict (m, ..., n, d) from `slopes` (..., d, p, m)."""
        parts = slopes.movedim(-1, 0).mT.split([p.shape[-1] for p in self.psi], -2)
        total: Tensor = self.regressors[0] * (self.psi[0] @ parts[0])
        for b, p, part in zip(self.regressors[1:], self.psi[1:], parts[1:], strict=True):
            total.addcmul_(b, p @ part)
        return total

    def by_fold(self, folds: int = FOLDS) -> "VaryingDesign":
        """Arrange its n rows as (folds, n / folds)."""
        return VaryingDesign(*([t.unflatten(0, (folds, -1)) for t in part] for part in self))


@torch.no_grad()
def shrinkage(gram: Tensor, moments: Tensor, squares: Tensor, n: int) -> Tensor:
    """Give a penalty (..., p) that shrinks a slope with t-statistic t by t² / (t² + 3), so noise by 1/4.

    It vanishes as a fit becomes exact. For n rows, X'X is (..., p, p), X'y is (..., p, m) and y'y (..., m).
    """
    slopes = solve_ridge(gram, moments)
    variance = (squares - (slopes * moments).sum(-2)).maximum(1e-16 * squares).clamp_min(1e-100)
    variance = variance / max(n - gram.shape[-1], 1)
    return (slopes.square() / variance[..., None, :]).mean(-1).clamp_min(1e-100).reciprocal() * 3


def choose_terms(
    basis: HubBasis, regressors: Sequence[Tensor], targets: Tensor, count: int
) -> list[HubTerms]:
    """Choose up to `count` terms in all for the `regressors` (n, d), to explain `targets` (m, n, d)."""
    few = pooled(targets.shape[2])
    some = torch.stack([b[:, few].T for b in regressors], 1)
    return basis.choose(some, targets[..., few].permute(2, 0, 1).contiguous(), count)


def pooled(d: int) -> slice:
    """Pick those of d columns that choose the terms."""
    return slice(None, None, -(-d // _POOLED))


class Varying(NamedTuple):
    """For each regressor, its terms and their slopes: (1, d, a), or (F + 1, d, a) if cross-fitted."""

    terms: Sequence[HubTerms]
    slopes: Sequence[Tensor]

    @classmethod
    def fit(
        cls,
        regressors: Sequence[Tensor],
        targets: Tensor,
        basis: HubBasis,
        count: int = MOST_TERMS,
        folds: int = 1,
        without: Callable[[int], Regression] | None = None,
    ) -> "Varying":
        """Fit `targets` on `regressors`, each (n, d); and without each of the `folds`, if several.

        If those came from an earlier fit, `without` gives them as they are when that leaves a fold out.
        """
        terms = choose_terms(basis, regressors, targets[None], count)
        psi, n = [basis.table(own) for own in terms], len(targets)
        widths = [len(own.numbers) for own in terms]
        if without is None:
            sums = _sums(VaryingDesign(regressors, psi).by_fold(folds), targets.unflatten(0, (folds, -1)))
            return cls(terms, _slopes(map(without_each, sums) if folds > 1 else sums, n).split(widths, 2))
        fold = torch.arange(n, device=targets.device)[:, None] * folds // n

        def sums_without(b: int) -> tuple[Tensor, Tensor, Tensor]:
            (x, y), kept = without(b) if b < folds else (regressors, targets), fold != b
            return _sums(VaryingDesign(x, [own * kept for own in psi]), y * kept)

        slopes = []
        for part in split(folds + 1, slab_size(targets.device) // (targets.shape[1] * sum(widths) ** 2)):
            each = zip(*map(sums_without, range(folds + 1)[part]), strict=True)
            slopes.append(_slopes(map(torch.stack, each), n))
        return cls(terms, torch.cat(slopes).split(widths, 2))

    def coefficients(self, table: HubTable) -> list[Tensor]:
        """Evaluate each θ, (n, d)."""
        return [_times(table, table(terms), slopes.mT) for terms, slopes in zip(*self, strict=True)]

    def gradient(self, table: HubTable, weights: Sequence[Tensor]) -> Tensor:
        """Sum `weights`ⱼᵣ ∇θⱼᵣ(h) to (n, q), given one (n, d) of `weights` for each regressor."""
        parts = (table.gradient(t, _times(table, w, s)) for t, s, w in zip(*self, weights, strict=True))
        return sum(parts, weights[0].new_zeros(()))


def _sums(design: VaryingDesign, targets: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Form X'X, X'y and y'y, for `targets` (..., n, d)."""
    return design.gram(), design.moments(targets[None]), targets.square().sum(-2)[..., None]


def _slopes(sums: Iterable[Tensor], n: int) -> Tensor:
    """Solve `_sums` for slopes (..., d, p). The penalty leaves the fold out too, or it would add bias."""
    gram, moments, squares = sums
    return solve_ridge(gram, moments, shrinkage(gram, moments, squares, n))[..., 0]


def _times(table: HubTable, rows: Tensor, slopes: Tensor) -> Tensor:
    """Multiply `rows` (n, a) by the `slopes` (F + 1, a, b) that `table` calls for."""
    if table.without is None:
        return (by_fold(rows, 0) @ slopes[:-1]).flatten(0, 1)
    return rows @ slopes[table.without]
